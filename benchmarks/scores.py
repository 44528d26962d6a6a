"""One table of accuracy and time: a row for each set, and a column for each method."""

import argparse
import functools
import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import jmcm
from benchmarks import data, peers
from benchmarks.report import show, timed

_CACHE = Path(__file__).parents[1] / ".cache" / "peers.json"
_WARM_UP_ROWS = 500

Score = tuple[float, float]
"""An ARI, and the seconds that it took."""

PeerRun = Callable[[str, peers.Clusterer, str], Score | None]
"""Scores the named peer on the named set; None if it is not meant for that set."""


def options(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--half", choices=["development", "check"], help="see docs/benchmarks.md")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--fresh", action="store_true", help="ignore the peers' cached scores")
    return parser.parse_args()


def run_peer(clusterer: peers.Clusterer, X: np.ndarray, y: np.ndarray, k: int) -> Score:
    clusterer(X[:_WARM_UP_ROWS], 2)  # some compile on first use
    labels, seconds = timed(functools.partial(clusterer, X, k))
    return data.ari(y, labels), seconds


def _peer_scores(
    names: Sequence[str], rivals: Sequence[str], run: PeerRun, fresh: bool
) -> dict[str, dict[str, Score]]:
    cache = json.loads(_CACHE.read_text()) if _CACHE.exists() else {}
    for peer, clusterer in peers.installed(*rivals).items():
        for name in names:
            if fresh or peer not in cache.setdefault(name, {}):
                cache.setdefault(name, {})[peer] = run(peer, clusterer, name)
                _CACHE.parent.mkdir(exist_ok=True)
                _CACHE.write_text(json.dumps(cache))
    return {n: {p: cache[n][p] for p in rivals if cache.get(n, {}).get(p)} for n in names}


def _own_scores(
    X: np.ndarray, y: np.ndarray, seeds: Sequence[int]
) -> tuple[dict[str, object], dict[str, float]]:
    """Return the mean scores over the seeds, and the least times, which are those of warm fits."""
    k, scores, times, chosen = data.n_classes(y), [], [], []
    with warnings.catch_warnings(action="ignore", category=jmcm.ClusteringWarning):
        for seed in seeds:
            (free, alone), (told, seconds) = (
                timed(functools.partial(jmcm.MCM(given, random_state=seed, progress=False).fit, X))
                for given in (None, k)
            )
            labellings = {"jmcm": told.labels_, "cut(k)": free.cut(k), "no k": free.labels_}
            scores.append({name: data.ari(y, labels) for name, labels in labellings.items()})
            for name, cut in (("F1", free.n_clusters_), ("F1, finest", free.finest_k_)):
                scores[-1][name] = data.mean_f1(y, free.cut(cut))
            times.append({"jmcm": seconds, "no k": alone})
            chosen.append((free.n_clusters_, free.finest_k_))
    (usual, finest), table = np.transpose(chosen), pd.DataFrame(scores)
    ks = {"k chosen": ", ".join(map(str, usual)), "finest": ", ".join(map(str, finest))}
    spread = {"range": np.ptp(table["jmcm"]), "unsteady": bool(max(usual) > 1.5 * min(usual))}
    return ks | table.mean().to_dict() | spread, pd.DataFrame(times).min().to_dict()


def compare(
    sets: Mapping[str, Callable[[], data.Labelled]],
    rivals: Sequence[str],
    run: PeerRun,
    arguments: argparse.Namespace,
) -> None:
    """Print the seconds and the ARI of jmcm and of its peers."""
    names = [name for name in sets if arguments.half in (None, data.half_of(name))]
    theirs = _peer_scores(names, () if arguments.no_peers else rivals, run, arguments.fresh)
    scores, times = [], []
    for name in names:
        X, y = sets[name]()
        ours, seconds = _own_scores(X, y, arguments.seeds)
        facts = {"set": name, "n": len(X), "d": X.shape[1], "k": data.n_classes(y)}
        scores.append(facts | ours | {peer: score[0] for peer, score in theirs[name].items()})
        times.append({"set": name} | seconds | {p: s[1] for p, s in theirs[name].items()})
    for title, rows in (("Seconds, warm", times), ("ARI", scores)):
        table = pd.DataFrame(rows)
        means = table.select_dtypes(float).mean().to_dict()
        show(title, pd.DataFrame([*rows, {"set": "mean"} | means]).convert_dtypes())
    print(f"\nk varies by more than half on {table['unsteady'].sum()} of {len(table)} sets.")
