"""Whether columns share a unit, so that their spreads carry meaning."""

import numpy as np
from jaxtyping import Float

AUTO_DIMENSIONS = 16  # a table of more columns is reduced to that many
_FEWEST_SCORES = 5
_FEWEST_RANKED = 8  # eight spreads fall in order by chance about once in 500 tables
_LIKE_SPREAD = 5
_STEEPEST_SPECTRUM = 30


def _are_principal_components(spreads: np.ndarray, correlations: np.ndarray, n_rows: int) -> bool:
    """Scores are less correlated than chance; a subset of them still falls in order of spread."""
    count = len(spreads)
    mean_square = (np.sum(correlations**2) - count) / (count * (count - 1))
    if mean_square * n_rows < 0.1:
        return True
    order = np.corrcoef(np.argsort(np.argsort(-spreads)), np.arange(count))[0, 1]
    return bool(count >= _FEWEST_RANKED and order > 0.9 and mean_square < 0.05)


def share_a_unit(spreads: Float[np.ndarray, " D"], standard: Float[np.ndarray, "n D"]) -> bool:
    """Return whether these are principal components, or many columns of like spread.

    The second kind are embeddings, panels of markers and pixels. Both tests are narrow, so that
    a plain table fails them whatever its units. ``standard`` is the rows over ``spreads``.
    """
    steepness = spreads.max() / np.median(spreads)
    if len(spreads) > AUTO_DIMENSIONS and steepness < _LIKE_SPREAD:
        return True
    if not _FEWEST_SCORES <= len(spreads) < len(standard) or steepness > _STEEPEST_SPECTRUM:
        return False
    with np.errstate(invalid="ignore", divide="ignore"):
        return _are_principal_components(spreads, np.corrcoef(standard.T), len(standard))
