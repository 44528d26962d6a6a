"""How unusual a row is in the directions that its point does not show."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from jmcm._types import record
from jmcm.coordinates.frame import Frame

_MOST_ROWS = 1024
_NEGLIGIBLE = 1e-4  # of a column's spread


@record
class Remoteness:
    """The usual remoteness of a row. Both figures are quantiles, so outliers move them little."""

    median: float
    deviation: float
    slopes: Float[np.ndarray, " D"] | None = None  # of each column, if a frame does the reducing

    @classmethod
    def of(cls, values: np.ndarray, slopes: np.ndarray | None = None) -> "Remoteness | None":
        median, high = np.quantile(values, [0.5, ndtr(1)])
        return cls(float(median), float(high - median), slopes) if high > median else None

    @classmethod
    def of_residuals(
        cls, lengths: np.ndarray, n_rows: int, n_axes: int, slopes: np.ndarray | None = None
    ) -> "Remoteness | None":
        """Axes flatter the rows that they were fitted on, so a new row leaves more out."""
        if np.median(lengths) < 10 * _NEGLIGIBLE or n_rows <= 2 * (n_axes + 1):
            return None
        return cls.of(lengths * np.sqrt((n_rows + n_axes + 1) / (n_rows - n_axes - 1)), slopes)

    @classmethod
    def of_frame(cls, frame: Frame, rows: np.ndarray) -> "Remoteness | None":
        """Return None unless the frame's principal components leave something out."""
        (n_columns, n_axes), some = frame.forward.shape, rows[:: -(-len(rows) // _MOST_ROWS)]
        if n_axes >= n_columns:
            return None
        residuals = frame.residuals(some)
        low, high = np.quantile(residuals, [0.01, 0.99], axis=0)
        extents = np.ptp(frame.warp.apply_on_host(some), axis=0)
        left = (high - low > _NEGLIGIBLE * extents) & (extents > 0) & (frame.measured == 0)
        slopes = left / np.where(left, high - low, 1)
        lengths = np.linalg.norm(residuals * slopes, axis=1)
        return cls.of_residuals(lengths, len(rows), n_axes, slopes)

    def in_frame(self, frame: Frame, rows: np.ndarray) -> Float[np.ndarray, " n"]:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.nan_to_num(
                np.linalg.norm(frame.residuals(rows) * self.slopes, axis=1), nan=np.inf
            )

    def shares(self, values: np.ndarray) -> Float[np.ndarray, " n"]:
        """Return about the share of rows that are less remote than each value."""
        return ndtr((values.astype(float) - self.median) / self.deviation)
