"""Answers about rows with missing values, from the columns that they have."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import log_softmax, logsumexp, ndtri, softmax

from jmcm.coordinates.reduction import directions
from jmcm.coordinates.unknowns import Factors, Unknowns
from jmcm.density.marginal import log_marginals, steps_under
from jmcm.exceptions import ClusteringWarning
from jmcm.labels.basins import NO_CHANCE
from jmcm.labels.labeller import Labeller, tempered
from jmcm.rows.gaps import Gaps, half_empty, too_empty
from jmcm.rows.hashing import hash_gappy_rows, uniforms
from jmcm.rows.source import Source

_VALUES_AT_ONCE = 1 << 22
_ALL_BUT_CERTAIN = 0.9
_TOO_FEW = "Too few values were left to"


@contextlib.contextmanager
def own_count_of_unlabelled() -> Iterator[None]:
    """For a caller that tells of those rows itself, by its own numbering."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _TOO_FEW)
        yield


@dataclasses.dataclass(frozen=True)
class _Batch:
    """Rows that lack equally many columns."""

    index: Int[np.ndarray, " n"]
    missing: Int[np.ndarray, "n m"]
    unknowns: Unknowns
    logs: Float[np.ndarray, "n l"] | None  # None behind an embedding, which is no linear map


class Marginals:
    """A model's view of some rows that all have gaps."""

    def __init__(self, labeller: Labeller, rows: np.ndarray) -> None:
        fitted, self.labeller, self.rows = labeller.fitted, labeller, rows
        self.missing, frame = np.isnan(rows), labeller.frame
        if fitted.embedding is None:
            self.factors = Factors.of_frame(frame, fitted.remoteness)
            centred = frame.warp.apply_on_host(rows) - frame.offset
        else:
            reduction = fitted.embedding.reduction
            self.factors, self.lengths = Factors.of_reduction(reduction), np.ones((len(rows), 1))
            self.lengths *= reduction.length
            if reduction.by_direction:  # as if the missing values were as large as the others
                seen = directions(np.nan_to_num(rows))[1], np.mean(~self.missing, axis=1)
                self.lengths[seen[0] > 0, 0] = (seen[0] / np.sqrt(seen[1] + 1e-30))[seen[0] > 0]
            centred = rows / self.lengths - np.asarray(reduction.mean, float)
        self.centred = np.where(self.missing, 0, centred)

    def _batches(self) -> Iterator[_Batch]:
        counts, placed = self.missing.sum(axis=1), self.labeller.placed
        n_columns, d = self.factors.forward.shape
        for count in np.unique(counts):
            alike = np.flatnonzero(counts == count)
            length = max(_VALUES_AT_ONCE // max(placed.slots, n_columns, (count + d) ** 2), 1)
            for index in np.split(alike, range(length, len(alike), length)):
                missing = np.nonzero(self.missing[index])[1].reshape(len(index), count)
                unknowns = self.factors.given(self.centred[index], missing)
                linear = self.labeller.fitted.embedding is None
                logs = log_marginals(placed, unknowns) if linear else None
                yield _Batch(index, missing, unknowns, logs)

    def _clusters(self, n_clusters: int | None) -> Int[np.ndarray, " l"]:
        fitted = self.labeller.fitted
        return fitted.mode_clusters(n_clusters)[fitted.component_modes]

    def _log_shares(self, logs: np.ndarray, n_clusters: int | None) -> Float[np.ndarray, "n k"]:
        clusters = self._clusters(n_clusters)
        found = np.full(
            (self.labeller.fitted.mode_clusters(n_clusters).max() + 1, len(logs)), NO_CHANCE
        )
        np.logaddexp.at(found, clusters, log_softmax(logs, axis=1).T)
        return found.T

    def _values(self, batch: _Batch, chosen: np.ndarray | None, noise: np.ndarray) -> np.ndarray:
        """Return the batch's rows, completed under the ``chosen`` components."""
        unknowns, fitted = batch.unknowns, self.labeller.fitted
        if chosen is None:
            steps = np.einsum("nm,nmr->nr", noise, unknowns.axes)
        else:
            steps = steps_under(self.labeller.placed.local, chosen, unknowns, noise)
        centred = self.centred[batch.index]
        np.put_along_axis(centred, batch.missing, unknowns.values(steps, noise), axis=1)
        if fitted.embedding is None:
            with np.errstate(over="ignore"):
                rows = fitted.frame.warp.undo(centred + fitted.frame.offset)
        else:
            rows = (centred + fitted.embedding.reduction.mean) * self.lengths[batch.index]
        return np.where(self.missing[batch.index], rows, self.rows[batch.index])

    def likeliest(self) -> tuple[np.ndarray, Float[np.ndarray, " n"]]:
        """Complete each row within its likeliest cluster, and return that cluster's probability."""
        rows, certainty = np.empty_like(self.rows), np.ones(len(self.rows))
        for batch in self._batches():
            chosen = None
            if batch.logs is not None:
                shares = np.exp(self._log_shares(batch.logs, None))
                own = self._clusters(None) == shares.argmax(axis=1)[:, None]
                chosen = np.where(own, batch.logs, -np.inf).argmax(axis=1)
                certainty[batch.index] = shares.max(axis=1)
            rows[batch.index] = self._values(batch, chosen, np.zeros(batch.missing.shape))
        return rows, certainty

    def drawn(self, seed: int) -> np.ndarray:
        """Draw the missing values given the others. A row's draw depends on no other row."""
        rows, keys = np.empty_like(self.rows), hash_gappy_rows(self.rows, seed)
        for batch in self._batches():
            chances, chosen = uniforms(keys[batch.index], 1 + batch.missing.shape[1]), None
            if batch.logs is not None:
                totals = np.cumsum(softmax(batch.logs, axis=1), axis=1)
                chosen = np.sum(totals < chances[:, :1] * totals[:, -1:], axis=1)
            rows[batch.index] = self._values(batch, chosen, ndtri(chances[:, 1:]))
        return rows

    def log_probabilities(self, n_clusters: int | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for batch in self._batches():
            assert batch.logs is not None
            yield batch.index, self._log_shares(batch.logs, n_clusters)

    def log_densities(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        frame = self.labeller.frame
        for batch in self._batches():
            slopes = frame.warp.apply(np.nan_to_num(self.rows[batch.index]))[1]
            seen = (slopes * frame.measured * ~self.missing[batch.index]).sum(axis=1)
            spread = batch.unknowns.log_volumes + batch.missing.shape[1] * math.log(2 * math.pi) / 2
            yield batch.index, logsumexp(batch.logs, axis=1) + spread + seen + frame.log_jacobian


class Completed:
    """Rows as a ``Labeller`` takes them, with any gaps filled, and its answers made exact."""

    def __init__(self, labeller: Labeller, gaps: Gaps) -> None:
        self.labeller, self.gaps, missing = labeller, gaps, np.isnan(gaps.rows)
        self.marginals = Marginals(labeller, gaps.rows) if len(gaps.index) else None
        rows, certainty = self.marginals.likeliest() if self.marginals else (gaps.rows, np.empty(0))
        doubtful = half_empty(missing) & (certainty < _ALL_BUT_CERTAIN)
        self.dropped: Bool[np.ndarray, " g"] = too_empty(missing) | doubtful
        self.in_users_columns = gaps.filled(rows, self.dropped)
        self.source: Source = labeller.embedded(self.in_users_columns)

    def kept(self, modes: np.ndarray) -> Int[np.ndarray, " n"]:
        """Return ``modes`` with -1 for noise, and for rows with too little left."""
        kept = self.labeller.without_noise(self.source, modes)
        if len(dropped := self.left_out("label", "-1")):
            kept = kept.copy()
            kept[dropped] = -1
        return kept

    def left_out(self, verb: str, answer: str) -> Int[np.ndarray, " e"]:
        """Return the rows that have too little left, and warn of any."""
        if len(dropped := self.gaps.index[self.dropped]):
            warnings.warn(
                f"{_TOO_FEW} {verb} {len(dropped):,} of the rows, which got {answer}. The first "
                f"is row {dropped[0]}, counting from 0.",
                ClusteringWarning,
                stacklevel=3,
            )
        return dropped

    def log_probabilities(
        self, n_clusters: int | None, temperature: float, distant: bool
    ) -> Float[np.ndarray, "n k"]:
        found = self.labeller.log_probabilities(self.source, n_clusters, temperature, distant)
        if self.marginals and self.labeller.fitted.embedding is None:
            for index, logs in self.marginals.log_probabilities(n_clusters):
                found[self.gaps.index[index]] = tempered(logs, temperature)
        return found

    def log_density(self) -> Float[np.ndarray, " n"]:
        """A reduced density is not that of the columns, so there the completed row is scored."""
        found, frame = self.labeller.log_density(self.source), self.labeller.frame
        whole = np.array_equal(frame.measured > 0, frame.backward.any(axis=0))
        if self.marginals and self.labeller.fitted.embedding is None and whole:
            for index, logs in self.marginals.log_densities():
                found[self.gaps.index[index]] = logs
        return found
