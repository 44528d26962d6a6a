"""Changing a fitted estimator's clusters."""

from collections.abc import Iterable, Mapping
from typing import Self

from jmcm.estimator.state import State
from jmcm.fitted import Fitted
from jmcm.lasting import edits
from jmcm.rows import validation


class Edits(State):
    """Each edit returns the estimator, or raises an error and changes nothing."""

    def recut(self, n_clusters: int | None = None, *, resolution: float | None = None) -> Self:
        """Make another cut of the tree the model's own; with no argument, the data's choice."""
        edited = n_clusters is not None or resolution is not None
        if resolution is not None:
            validation.check_parameters({"resolution": resolution})
            validation.refuse_both(n_clusters, resolution)
        k = self._state.n_clusters_at(resolution or 1.0) if n_clusters is None else n_clusters
        with self._editing() as context:
            return self._with(edits.recut(self._state, k, edited, context))

    def split(self, cluster: int, n_parts: int = 2) -> Self:
        """Split a cluster along its subtree, or by a finer fit if it has too few modes.

        The largest part keeps the number and the name.
        """
        validation.check_parameters({"n_parts": n_parts})
        with self._editing() as context:
            return self._with(edits.split(self._state, cluster, n_parts, context))

    def merge(self, clusters: Iterable[int]) -> Self:
        """Make one cluster of several, which need not be neighbours. It has the lowest number."""
        with self._editing() as context:
            return self._with(edits.merge(self._state, clusters, context))

    def rename(self, names: Mapping[int, str | None]) -> Self:
        """Name clusters, for ``summary()``, the pictures and the command. None removes a name."""
        return self._with(edits.rename(self._state, names))

    def _with(self, fitted: Fitted) -> Self:
        return self._adopt(fitted, vars(self), self.reading_, self.timings_)
