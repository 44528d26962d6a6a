"""jmcm as BERTopic's ``hdbscan_model``, beside its default of UMAP and HDBSCAN.

It needs ``pip install '.[bertopic]'``, and NLTK's Reuters corpus: ``nltk.download("reuters")``.
"""

import collections
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from bertopic import BERTopic
from bertopic.dimensionality import BaseDimensionalityReduction
from nltk.corpus import reuters
from sentence_transformers import SentenceTransformer
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score
from umap import UMAP

import jmcm
from benchmarks import data
from benchmarks.report import show, timed

_ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
_EMBEDDED = "embed_banking77", "embed_clinc150", "embed_stackoverflow"
_FEWEST, _MOST = 30, 200  # stories on a topic
_SEEDS = 0, 1, 2


def _stories() -> tuple[list[str], np.ndarray]:
    """Return stories that have one topic. Two topics would otherwise hold two thirds of them."""
    by_topic = collections.defaultdict(list)
    for story in reuters.fileids():
        if len(topics := reuters.categories(story)) == 1:
            by_topic[topics[0]].append(reuters.raw(story))
    kept = [texts[:_MOST] for texts in by_topic.values() if len(texts) >= _FEWEST]
    topics = np.repeat(np.arange(len(kept)), list(map(len, kept)))
    return [text for texts in kept for text in texts], topics


def _sets(encoder: Any) -> Iterator[tuple[str, list[str], np.ndarray, np.ndarray]]:
    texts, topics = _stories()
    yield "reuters", texts, encoder.encode(texts), topics
    for name in _EMBEDDED:  # These come without their texts, which only the topics' words need.
        vectors, topics = data.real_set(name)
        yield name, [f"text {row}" for row in range(len(topics))], vectors, topics


def _recipes(seed: int) -> dict[str, dict[str, Any]]:
    """UMAP has the settings that BERTopic gives it, and a seed."""
    umap = functools.partial(UMAP, 15, 5, "cosine", min_dist=0.0, random_state=seed)
    mcm, whole = functools.partial(jmcm.MCM, random_state=seed), BaseDimensionalityReduction
    return {
        "UMAP, HDBSCAN": {"umap_model": umap()},
        "UMAP, jmcm": {"umap_model": umap(), "hdbscan_model": mcm()},
        "jmcm": {"umap_model": whole(), "hdbscan_model": mcm()},
        "jmcm, resolution 2": {"umap_model": whole(), "hdbscan_model": mcm(resolution=2)},
        "jmcm, noise": {"umap_model": whole(), "hdbscan_model": mcm(noise_threshold="auto")},
    }


def _scores(truth: np.ndarray, topics: list[int], seconds: float) -> dict[str, float]:
    return {
        "ARI": adjusted_rand_score(truth, topics),
        "AMI": adjusted_mutual_info_score(truth, topics),
        "topics": len(set(topics) - {-1}),
        "outliers": float(np.mean(np.less(topics, 0))),
        "seconds": seconds,
    }


def main() -> None:
    encoder, rows = SentenceTransformer(_ENCODER), []
    for name, texts, vectors, truth in _sets(encoder):
        print(f"{name}: {len(texts):,} texts on {len(set(truth))} topics", flush=True)
        for seed in _SEEDS:
            for recipe, parts in _recipes(seed).items():
                model = BERTopic(embedding_model=encoder, **parts)
                (topics, _), seconds = timed(functools.partial(model.fit_transform, texts, vectors))
                found = {recipe: topics}
                if "hdbscan_model" not in parts:
                    placing = {"strategy": "embeddings", "embeddings": vectors}
                    placed = (
                        model.reduce_outliers(texts, topics, **placing) if -1 in topics else topics
                    )
                    found[f"{recipe}, outliers placed"] = placed
                elif (
                    "UMAP" not in recipe
                    and list(model.transform(texts[:64], vectors[:64])[0]) != topics[:64]
                ):
                    raise ValueError(f"With {recipe}, transform does not give the fitted topics.")
                rows += [
                    {"set": name, "recipe": r} | _scores(truth, t, seconds)
                    for r, t in found.items()
                ]
    table = pd.DataFrame(rows)
    show("Means of three seeds", table.groupby(["set", "recipe"], sort=False).mean().reset_index())
    show(
        "Means of the sets",
        table.drop(columns="set").groupby("recipe", sort=False).mean().reset_index(),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
