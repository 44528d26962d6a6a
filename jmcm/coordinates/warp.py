"""Log-like scales for skewed columns, which Gaussians fit badly, and circles for angles."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jmcm._types import AnyArray, Weights, record
from jmcm.periodic import window_centres, wrapped

_N_QUANTILES = 128
_EM_STEPS = 25
_KNEES = np.array([0.1, 0.3, 1.0])  # in standard deviations
_LEAST_SKEW = 0.5
_LEAST_GAIN = 0.02  # nats per row, for each group that can fit noise
_MOST_TIED = 0.15
_LEAST_LOG_ODDS = -230  # so that no group is left with nothing


@record
class Warp:
    """``asinh((x - origin) / knee)`` on the ``bent`` columns, and ``x - origin`` on the rest.

    It is straight within a knee of its origin, logarithmic beyond, and defined everywhere. A
    periodic column is brought within half a period of its origin.
    """

    origin: Float[np.ndarray, " D"]
    knee: Float[np.ndarray, " D"]  # one where not bent
    bent: Float[np.ndarray, " D"]  # one or zero; a float, so that jax.grad accepts a whole model
    period: Float[np.ndarray, " D"]  # zero for a plain column

    def apply(self, rows: Float[AnyArray, "n D"]) -> tuple[AnyArray, AnyArray]:
        """Return the warped rows, and the log of the slope in each column, in NumPy or JAX."""
        xp = rows.__array_namespace__()
        origin, knee, bent = (
            xp.broadcast_to(leaf, rows.shape) for leaf in (self.origin, self.knee, self.bent)
        )
        ratio = wrapped(rows - origin, self.period) / knee
        warped = xp.asinh(ratio)
        log_slope = -xp.logaddexp(warped, -warped) - xp.log(knee / 2)  # 1 / (knee · cosh)
        return xp.where(bent > 0, warped, ratio), xp.where(bent > 0, log_slope, 0)

    def centred(self, rows: np.ndarray) -> Float[np.ndarray, "n D"]:
        """Subtract the origin in float64, so that a large offset costs no precision."""
        gaps = np.subtract(rows, self.origin, dtype=np.float64)
        return wrapped(gaps, self.period) if self.period.any() else gaps

    def apply_on_host(self, rows: np.ndarray) -> Float[np.ndarray, "n D"]:
        warped, bent = self.centred(rows), self.bent > 0
        if bent.any():
            warped[:, bent] = np.arcsinh(warped[:, bent] / self.knee[bent])
        return warped

    def undo(self, warped: Float[Any, "n D"]) -> Float[Any, "n D"]:
        """Return the rows, in NumPy or JAX."""
        xp, bent = warped.__array_namespace__(), self.bent[None] > 0
        straight = xp.sinh(xp.where(bent, warped, 0)) * self.knee[None]
        return xp.where(bent, straight, wrapped(warped, self.period)) + self.origin[None]


def _grouped_log_likelihood(values: np.ndarray, n_groups: int) -> np.ndarray:
    """Fit a few Gaussians of one variance to each row of ``values``; return the mean score."""
    steps = (np.arange(n_groups) + 0.5) / n_groups
    by_count = np.quantile(values, steps, axis=1).T
    by_range = values[:, :1] + steps * (values[:, -1:] - values[:, :1])
    # The axes are starts, rows, groups and values: NumPy is slow along a short last one.
    means, values = np.stack([by_count, by_range])[..., None], values[:, None, :]
    variance = np.var(values, axis=2, keepdims=True) / n_groups**2
    weights, count = np.full_like(means, 1 / n_groups), values.shape[2]
    squares = (values - means) ** 2
    for _ in range(_EM_STEPS if n_groups > 1 else 2):
        logs = np.log(weights / np.sqrt(variance)) - squares * (0.5 / variance)
        tops = logs.max(axis=2, keepdims=True)
        shares = np.exp(np.maximum(logs - tops, _LEAST_LOG_ODDS))
        totals = shares.sum(axis=2, keepdims=True)
        shares /= totals
        masses = shares.sum(axis=3, keepdims=True)
        weights, means = masses / count, shares @ values.swapaxes(1, 2) / masses
        squares = (values - means) ** 2
        variance = (shares * squares).sum(axis=(2, 3), keepdims=True) / count + 1e-20
    return (tops + np.log(totals)).mean(axis=(2, 3)).max(axis=0)


def _best_bend(standard: np.ndarray, n_groups: int) -> tuple[float, float] | None:
    """Return the origin and knee that best even out the spread of a column's groups."""
    skew = np.mean(standard**3)
    if abs(skew) < _LEAST_SKEW:
        return None
    if np.unique(standard, return_counts=True)[1].max() / len(standard) > _MOST_TIED:
        return None
    origin = standard[0] if skew > 0 else standard[-1]
    bent = np.arcsinh((standard - origin) / _KNEES[:, None])
    log_slopes = -np.log(np.hypot(standard - origin, _KNEES[:, None])).mean(axis=1)
    straight, *scores = _grouped_log_likelihood(np.vstack([standard, bent]), n_groups)
    gains = scores + log_slopes - straight
    return (origin, _KNEES[gains.argmax()]) if gains.max() > _LEAST_GAIN * n_groups else None


def choose_warp(
    rows: Float[np.ndarray, "n D"], weights: Weights, periods: np.ndarray, bend: bool, n_groups: int
) -> Warp:
    """Centre every column on its median, and if ``bend``, straighten the skewed ones.

    With one group this is Box and Cox's criterion. With several it leaves alone a column that
    is lopsided only because its clusters differ in size.
    """
    origin = np.partition(rows, len(rows) // 2, axis=0)[len(rows) // 2]
    origin = np.where(periods > 0, window_centres(rows, periods), origin)
    knee, bent = np.ones_like(origin), np.zeros_like(origin)
    if bend and len(rows) >= _N_QUANTILES // 2:
        levels = (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES
        quantiles = np.quantile(rows, levels, axis=0, weights=weights, method="inverted_cdf")
        for column, values in enumerate(quantiles.T):
            extent = values[-1] - values[0]
            if extent > 0 and not periods[column]:
                scaled = (values - values[0]) / extent
                choice = _best_bend((scaled - scaled.mean()) / scaled.std(), n_groups)
                if choice is not None:
                    bent[column] = 1
                    origin[column] = values[0] + extent * (scaled.mean() + scaled.std() * choice[0])
                    knee[column] = extent * scaled.std() * choice[1]
    return Warp(origin, knee, bent, periods)
