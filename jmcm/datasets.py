"""Generated data: the paper's two simulations. Nothing is downloaded."""

import numpy as np
from scipy.special import softmax

__all__ = ["make_circles", "make_quadrimodal", "quadrimodal_parameters"]

_MODAL_EM_STEPS = 300


def make_circles(
    n_samples: int = 600, random_state: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Draw three noisy concentric circles, of radii 1, 2.8 and 5, in the proportions 3:4:5.

    Returns the rows, of shape ``(n_samples, 2)``, and the circle of each.

    Examples
    --------
    >>> X, y = make_circles(random_state=0)
    >>> np.bincount(y).tolist()
    [150, 200, 250]
    """
    rng = np.random.default_rng(random_state)
    labels = np.searchsorted(
        [n_samples * 3 // 12, n_samples * 7 // 12], np.arange(n_samples), "right"
    )
    angles = rng.uniform(0, 2 * np.pi, n_samples)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    rows = np.array([1, 2.8, 5])[labels, None] * directions
    return rows + rng.normal(0, 0.25, rows.shape), labels


def quadrimodal_parameters() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the weights, means and covariances of Wand and Jones's (1993) quadrimodal density.

    Examples
    --------
    >>> weights, means, covariances = quadrimodal_parameters()
    >>> covariances.shape
    (4, 2, 2)
    """
    weights = np.array([1, 3, 1, 3]) / 8
    means = np.array([[-1.0, 1.0], [-1.0, -1.0], [1.0, -1.0], [1.0, 1.0]])
    covariances = 4 / 9 * np.array([[[1, r], [r, 1]] for r in (0.4, 0.6, -0.7, -0.5)])
    return weights, means, covariances


def make_quadrimodal(
    n_samples: int = 1000, random_state: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Draw from the quadrimodal density, labelling each row by the mode that Modal EM reaches.

    Examples
    --------
    >>> X, y = make_quadrimodal(random_state=0)
    >>> X.shape, np.unique(y).tolist()
    ((1000, 2), [0, 1, 2, 3])
    """
    rng = np.random.default_rng(random_state)
    weights, means, covariances = quadrimodal_parameters()
    drawn = rng.choice(len(weights), n_samples, p=weights)
    noise = rng.normal(size=(n_samples, 2))
    rows = means[drawn] + np.einsum("nij,nj->ni", np.linalg.cholesky(covariances)[drawn], noise)
    return rows, _modal_em_labels(rows, weights, means, covariances)


def _modal_em_labels(
    rows: np.ndarray, weights: np.ndarray, means: np.ndarray, covariances: np.ndarray
) -> np.ndarray:
    """Return the mean that is nearest to where Modal EM takes each row."""
    precisions = np.linalg.inv(covariances)
    log_scales = np.log(weights) - 0.5 * np.linalg.slogdet(covariances)[1]
    pulls = np.einsum("cij,cj->ci", precisions, means)
    points = rows
    for _ in range(_MODAL_EM_STEPS):
        gaps = points[:, None] - means
        shares = softmax(
            log_scales - 0.5 * np.einsum("nci,cij,ncj->nc", gaps, precisions, gaps), axis=1
        )
        pooled = np.einsum("nc,cij->nij", shares, precisions)
        points = np.linalg.solve(pooled, (shares @ pulls)[..., None])[..., 0]
    return np.linalg.norm(points[:, None] - means, axis=2).argmin(axis=1)
