"""The words that are common in a cluster's text, and rarer elsewhere."""

import numpy as np
import pandas as pd
from scipy import sparse

_MOST_WORDS = 5
_LEAST_RATIO = 1.5  # of a word's share in a cluster to that in all the rows


class Words:
    def __init__(self, columns: list[list[str]]) -> None:
        from sklearn.feature_extraction.text import CountVectorizer  # slow to import

        counter = CountVectorizer(token_pattern=r"\b[^\W\d_]\w+", stop_words="english", binary=True)
        try:
            self.counts = counter.fit_transform(map(" ".join, zip(*columns, strict=True)))
            self.words = counter.get_feature_names_out()
        except ValueError:  # There are none.
            self.counts = None

    def of_each(self, labels: np.ndarray) -> dict[int, str]:
        """Return those of each cluster that has any, the most telling first."""
        if self.counts is None:
            return {}
        members = sparse.coo_array((np.ones(len(labels)), (labels + 1, np.arange(len(labels)))))
        own = sparse.coo_array(members @ self.counts)
        shares = own.data / np.bincount(labels + 1)[own.row]
        ratios = shares / np.ravel(self.counts.mean(axis=0))[own.col]
        order = np.argsort(-shares * np.log(ratios), kind="stable")
        order = order[((own.data > 1) & (ratios > _LEAST_RATIO))[order]]
        found = pd.Series(self.words[own.col[order]], own.row[order] - 1).groupby(level=0)
        return {cluster: ", ".join(words.iloc[:_MOST_WORDS]) for cluster, words in found}
