"""The merge probability on tasks that it did not learn from, against its targets."""

import argparse
import functools
import itertools
import warnings
from concurrent.futures import Executor
from unittest import mock

import numpy as np
import pandas as pd

import jmcm
from benchmarks import cases, data
from benchmarks.calibration import graphs, tasks, training
from benchmarks.calibration.lessons import Merged
from benchmarks.calibration.tasks import Task
from benchmarks.report import require, show
from jmcm.hierarchy import merge
from jmcm.hierarchy.choice import choose_k
from jmcm.hierarchy.rule import Rule, calibrated

_FOLDS = 10
_HARD_SETS = {"science_kdd99": 0.8, "science_sports": 0.45, "embed_usps_umap": 0.8}


@functools.cache
def _sources() -> list[str]:
    return sorted({tasks.source(name) for name in data.real_names()})


def _fold(task: Task) -> int:
    if task.kind == "family":
        return task.seed % _FOLDS
    return _sources().index(tasks.source(task.name)) % _FOLDS


def _exams() -> list[Task]:
    kinds = {"real": data.real_names(), "suite": data.suite_names(), "case": list(cases.CASES)}
    return [
        Task(kind, name, seed)
        for kind, names in kinds.items()
        for name, seed in itertools.product(names, range(10 if kind == "case" else 3))
    ]


def _examine(task: Task, rule: Rule) -> dict[str, object]:
    """Score a whole fit, since the rule has a say in which start is kept."""
    given = tasks.problem(task)
    k, model = data.n_classes(given.labels), jmcm.MCM(random_state=task.seed, progress=False)
    with (
        mock.patch.object(merge, "calibrated", lambda: rule),
        warnings.catch_warnings(action="ignore"),
    ):
        free, chosen = model.fit_predict(given.rows), model.n_clusters_
        if task.kind != "case" and model.tree_.n_large < k:  # told k, a fit refines its tree
            model.set_params(n_clusters=k).fit(given.rows)
    at_k = model.cut(min(k, model.tree_.n_occupied))
    scores = {"at k": data.ari(given.labels, at_k), "no k": data.ari(given.labels, free)}
    return task._asdict() | {"k": k, "chosen": chosen} | scores


def _score(task: Task, rule: Rule) -> dict[str, object]:
    merged = Merged.of(task, rule)
    tree = merged.tree
    return task._asdict() | {
        "k": int(np.count_nonzero(merged.graph.classes[:, 1:].sum(axis=0))),
        "chosen": int(choose_k(tree, np.empty(0)).n_clusters[0]),
        "stated": tree.probability[: tree.n_large - 1],
        "observed": merged.seen["truth"].to_numpy()[merged.merges[: tree.n_large - 1]],
    }


def _fifths(scores: pd.DataFrame) -> pd.DataFrame:
    """Compare the merges' probabilities with their truths. Each task weighs the same."""
    merges = scores[["stated", "observed"]].explode(["stated", "observed"]).dropna().astype(float)
    weights = 1 / merges.groupby(level=0)["stated"].transform("size").to_numpy()
    fifth = np.minimum(5 * merges["stated"].to_numpy(), 4).astype(int)
    means = {
        c: np.bincount(fifth, weights * merges[c]) / np.bincount(fifth, weights) for c in merges
    }
    return pd.DataFrame({"merges": np.bincount(fifth)} | means)


def _report(scores: pd.DataFrame) -> None:
    bounds, means = {}, {}
    for kind, targets in (("real", (0.70, 0.65)), ("suite", (0.84, 0.78))):
        sets = scores[scores["kind"] == kind].groupby("name")
        means[kind] = sets.agg({"k": "first", "chosen": list, "at k": "mean", "no k": "mean"})
        show(f"ARI on the {kind} sets", means[kind].reset_index())
        aris = means[kind][["at k", "no k"]]
        halves = {"all": aris.mean(), "development": aris[::2].mean(), "check": aris[1::2].mean()}
        show("Their means", pd.DataFrame(halves).reset_index())
        for (name, mean), target in zip(aris.mean().items(), targets, strict=True):
            bounds[f"{kind} sets, {name}, reach {target}"] = mean >= target
    for name, target in _HARD_SETS.items():
        bounds[f"{name} reaches {target}"] = means["real"]["no k"][name] >= target

    plain = scores[scores["kind"] == "case"]
    right = plain["at k"].where(plain["name"] == "hashtags", plain["no k"]) >= 0.9
    counts = right.groupby(plain["name"]).sum().rename("right of 10")
    show("Inputs with a plain answer", counts.reset_index())
    bounds |= {f"{name} is right on nine seeds": count >= 9 for name, count in counts.items()}

    whole = scores.query("kind == 'family' and k == 1")["chosen"] == 1
    print(f"\n{whole.sum()} of {len(whole)} tasks of one group are left whole.")
    bounds["97% of single groups are left whole"] = whole.mean() >= 0.97
    for kinds in (["family"], ["part"], ["family", "part"]):
        fifths = _fifths(scores[scores["kind"].isin(kinds)])
        show(f"Held-out merges, of kind {' or '.join(kinds)}, by fifths of the probability", fifths)
    bounds["each fifth is within 0.1"] = np.abs(fifths["stated"] - fifths["observed"]).max() <= 0.1
    require(bounds)


def _held_out_losses(lessons: pd.DataFrame, folds: np.ndarray) -> np.ndarray:
    """Return the cross-validated log-loss on generated links, and on real ones."""
    losses = np.zeros(len(lessons))
    for fold in np.unique(folds):
        rule, held = training.train(lessons[folds != fold], 4, 12_000), lessons[folds == fold]
        odds = rule.log_odds(held[list(rule.names)].to_numpy())
        losses[folds == fold] = np.logaddexp(0, odds) - held["truth"].to_numpy() * odds
    real = lessons["real"].to_numpy(int)
    return np.bincount(real, losses * lessons["weight"]) / np.bincount(real, lessons["weight"])


def _ablate(lessons: pd.DataFrame, folds: np.ndarray, pool: Executor) -> None:
    tables = [lessons, *(lessons.drop(columns=name) for name in calibrated().names)]
    full, *without = pool.map(_held_out_losses, tables, itertools.repeat(folds))
    table = pd.DataFrame(np.array(without) - full, calibrated().names, ["generated", "real"])
    show("The rise in held-out log-loss without each input", table.reset_index(), 4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reuse", action="store_true", help="keep the fits of an earlier run")
    parser.add_argument("--ablate", action="store_true", help="only see what each input is worth")
    options, chosen = parser.parse_args(), tasks.lessons()
    with graphs.workers() as pool:
        graphs.fit_all(chosen, pool, options.reuse)
        lessons = training.all_lessons(chosen, pool)
        folds = np.array(list(map(_fold, chosen)))[lessons.index.get_level_values(0)]
        if options.ablate:
            return _ablate(lessons, folds % 3, pool)
        blind = list(pool.map(training.train, (lessons[folds != fold] for fold in range(_FOLDS))))
        scores = list(pool.map(_score, chosen, [blind[_fold(t)] for t in chosen], chunksize=4))
        # Calibration learns from neither the suite nor the cases.
        rules = [blind[_fold(t)] if t.kind == "real" else calibrated() for t in _exams()]
        scores += pool.map(_examine, _exams(), rules)
    _report(pd.DataFrame(scores))


if __name__ == "__main__":
    main()
