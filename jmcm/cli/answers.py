"""The rows that are clustered, and the columns and counts that they get."""

import dataclasses
import functools
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import jmcm
from jmcm.atlas.placing import is_flat
from jmcm.io.counts import cluster_counts
from jmcm.io.tabular.columns import LABEL, MAP_AXES, NAME
from jmcm.io.tabular.table import Table, counted, file_column, warn
from jmcm.labels.gaps import own_count_of_unlabelled
from jmcm.rows.gaps import half_empty, too_empty


@dataclasses.dataclass(frozen=True)
class Clustered:
    """The rows of some tables, of which those that have enough values go to the estimator."""

    tables: Sequence[Table]
    missing: np.ndarray
    taken: np.ndarray
    rows: pd.DataFrame
    weights: np.ndarray | None

    @classmethod
    def of(
        cls, tables: Sequence[Table], values: pd.DataFrame, weights: np.ndarray | None = None
    ) -> "Clustered":
        missing = np.isnan(values.to_numpy())
        taken = ~too_empty(missing) & (True if weights is None else ~np.isnan(weights))
        if not taken.any():
            lacks = "its weight, or " * (weights is not None)
            raise ValueError(
                f"Every row lacks {lacks}over two thirds of its values. Fill them in, or leave the "
                "emptiest columns out."
            )
        rows = values if taken.all() else values[taken]
        return cls(tables, missing, taken, rows, None if weights is None else weights[taken])

    @functools.cached_property
    def _gappy(self) -> np.ndarray:
        return np.asarray(self.missing.any(axis=1))

    @property
    def has_gaps(self) -> bool:
        return bool(self._gappy[self.taken].any())

    @property
    def files(self) -> pd.Categorical:
        names, lengths = zip(*((t.name, len(t.cells)) for t in self.tables), strict=True)
        return file_column(names, lengths)

    def labelled(self, labels: np.ndarray) -> np.ndarray:
        """Mark the estimator's rows that get a cluster, or are noise."""
        if not self.has_gaps:
            return np.ones(len(labels), bool)
        return (labels >= 0) | ~half_empty(self.missing)[self.taken]

    def _place(self, row: int) -> str:
        file = self.files.codes[row]
        table, before = self.tables[file], sum(len(table.cells) for table in self.tables[:file])
        return table.place(row - before) + f" of {table.name}" * (len(self.tables) > 1)

    def _tell_of_gaps(self, answered: np.ndarray) -> None:
        if partial := int(self._gappy[answered].sum()):
            worst = self.rows.columns[self.missing.sum(axis=0).argmax()]
            warn(
                f"{counted(partial, 'row')} with missing values got a cluster from the other "
                f"columns; column {worst!r} is missing most often."
            )
        if len(empty := np.delete(np.arange(len(self.taken)), answered)):
            warn(
                f"{counted(len(empty), 'row')} with missing values had too little left, and got an "
                f"empty cluster; the first is {self._place(int(empty[0]))}."
            )

    def answers(
        self, estimator: "jmcm.MCM", X: Any, labels: np.ndarray, arguments: Namespace
    ) -> pd.DataFrame:
        """Return the columns to add to the tables."""
        added = {LABEL: pd.array(labels, "Int64")}
        if names := estimator._state.names(arguments.n_clusters):
            added[NAME] = pd.Series(labels).map(names).fillna("").to_numpy(object)
        if arguments.probabilities:
            shares = estimator.predict_proba(X, arguments.n_clusters)
            own = shares[np.arange(len(labels)), labels] * (labels >= 0)
            added["cluster_probability"] = own.round(6)
        if arguments.outlier_scores:
            added["outlier_score"] = estimator.outlier_score(X).round(6)
        if arguments.map:
            with own_count_of_unlabelled():
                places = estimator.to_map(X)
            places = places if is_flat(estimator._state) else places.round(4)
            added |= dict(zip(MAP_AXES, places.T, strict=True))
        answers = pd.DataFrame(added, np.flatnonzero(self.taken))[self.labelled(labels)]
        self._tell_of_gaps(answers.index.to_numpy())
        answers = answers.reindex(range(len(self.taken)))
        if len(self.tables) > 1:
            answers.insert(0, "file", self.files)
        return answers

    def texts(self, names: Sequence[str]) -> pd.DataFrame:
        """Return some columns of the estimator's rows, as the files had them."""
        chunks = (chunk for table in self.tables for chunk in table.chunks())
        texts = pd.concat([chunk.reindex(columns=names) for chunk in chunks], ignore_index=True)
        if len(self.tables) > 1:
            texts.insert(0, "file", self.files, allow_duplicates=True)
        return texts[self.taken]

    def counts(self, labels: np.ndarray) -> pd.DataFrame:
        kept = self.labelled(labels)
        weights = None if self.weights is None else self.weights[kept]
        return cluster_counts(labels[kept], self.files[self.taken][kept], weights)
