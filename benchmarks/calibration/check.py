"""The merge probability on tasks that it did not learn from, against its targets."""

import argparse
import functools
import itertools
from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np
import pandas as pd

from benchmarks import cases, data
from benchmarks.calibration import graphs, table, tasks, training
from benchmarks.calibration.exams import examine
from benchmarks.calibration.lessons import are_real, weights_of
from benchmarks.calibration.tasks import Task
from benchmarks.report import require, show
from jmcm.hierarchy.rule import Rule, calibrated

_FOLDS = 10
_MEAN_ARI = {"real": {"at k": 0.71, "no k": 0.63}, "suite": {"at k": 0.84, "no k": 0.77}}
_MOST_LOSS = {
    "generated links, in doubt": 0.053,
    "generated links, among groups": 0.1,
    "real links, in doubt": 0.49,
    "real links, among groups": 0.49,
}

Bounds = dict[str, bool]


@functools.cache
def _sources() -> list[str]:
    return sorted({tasks.source(name) for name in data.real_names()})


def _fold(task: Task) -> int:
    if task.kind == "family":
        return task.seed % _FOLDS
    return _sources().index(tasks.source(task.name)) % _FOLDS


def _unseen() -> list[Task]:
    """Return the tasks that no calibration learns from."""
    suite = [Task("suite", name, seed) for name in data.suite_names() for seed in tasks.SEEDS]
    return suite + [Task("case", name, seed) for name in cases.CASES for seed in range(10)]


def _blind_rules(lessons: pd.DataFrame, folds: np.ndarray, pool: Executor, seed: int) -> list[Rule]:
    """Return, for each fold, a rule that has not seen it."""
    train = functools.partial(training.train, seed=seed)
    return list(pool.map(train, (lessons[folds != fold] for fold in np.unique(folds))))


def _held_out_loss(lessons: pd.DataFrame, folds: np.ndarray, blind: Sequence[Rule]) -> pd.Series:
    """Return the mean cross-entropy of each output, on generated links and on real ones."""
    weights, real = weights_of(lessons), are_real(lessons)
    losses = np.zeros_like(weights)
    for fold, rule in enumerate(blind):
        losses[folds == fold] = training.losses_of(rule, lessons[folds == fold])
    means = [np.average(losses[kind], 0, weights[kind]) for kind in (~real, real)]
    return pd.Series(np.concatenate(means), _MOST_LOSS)


def _scores(chosen: Sequence[Task], rules: Sequence[Rule], pool: Executor) -> pd.DataFrame:
    may_fit = [task.kind in _MEAN_ARI for task in chosen]
    return pd.DataFrame(pool.map(examine, chosen, rules, may_fit, chunksize=4))


def _fifths(scores: pd.DataFrame) -> pd.DataFrame:
    """Compare the merges' probabilities with their truths. Each task weighs the same."""
    merges = scores[["stated", "observed"]].explode(["stated", "observed"]).dropna().astype(float)
    weights = 1 / merges.groupby(level=0)["stated"].transform("size").to_numpy()
    fifth = np.minimum(5 * merges["stated"].to_numpy(), 4).astype(int)
    means = {
        c: np.bincount(fifth, weights * merges[c]) / np.bincount(fifth, weights) for c in merges
    }
    return pd.DataFrame({"merges": np.bincount(fifth)} | means)


def _report_sets(scores: pd.DataFrame) -> Bounds:
    bounds, means = {}, {}
    for kind, targets in _MEAN_ARI.items():
        sets = scores[scores["kind"] == kind].groupby("name")
        means[kind] = sets.agg({"k": "first", "chosen": list, "at k": "mean", "no k": "mean"})
        show(f"ARI on the {kind} sets", means[kind].reset_index())
        for name, target in targets.items():
            print(f"The mean {name} is {(mean := means[kind][name].mean()):.3f}.")
            bounds[f"{kind} sets, {name}, reach {target}"] = mean >= target
    poor = means["real"].query("`no k` < `at k` / 2").index.tolist()
    print(f"\nUnder half of their ARI at k: {', '.join(poor)}.")
    return bounds | {"at most 2 real sets lose half without k": len(poor) <= 2}


def _report_plain_answers(scores: pd.DataFrame) -> Bounds:
    plain = scores[scores["kind"] == "case"]
    right = plain["at k"].where(plain["name"] == "hashtags", plain["no k"]) >= 0.9
    counts = right.groupby(plain["name"]).sum().rename("right of 10")
    show("Inputs with a plain answer", counts.reset_index())
    bounds = {f"{name} is right on nine seeds": count >= 9 for name, count in counts.items()}
    whole = scores.query("kind == 'family' and k == 1")["chosen"] == 1
    print(f"\n{whole.sum()} of {len(whole)} tasks of one group are left whole.")
    return bounds | {"97% of single groups are left whole": whole.mean() >= 0.97}


def _report_probabilities(scores: pd.DataFrame, loss: pd.Series) -> Bounds:
    show("The held-out cross-entropy", loss.reset_index(), 3)
    bounds = {f"the loss on {k} is under {m}": loss[k] <= m for k, m in _MOST_LOSS.items()}
    for kinds in (["family"], ["part", "real"], ["family", "part", "real"]):
        fifths = _fifths(scores[scores["kind"].isin(kinds)])
        show(f"Held-out merges, of kind {' or '.join(kinds)}, by fifths of the probability", fifths)
    gaps = np.abs(fifths["stated"] - fifths["observed"])
    return bounds | {"each fifth is within 0.1": gaps.max() <= 0.1}


def _report_seeds(scores: pd.DataFrame, other: Sequence[Rule], pool: Executor) -> Bounds:
    real = [task for task in tasks.lessons() if task.kind == "real"]
    again = pd.DataFrame(pool.map(examine, real, [other[_fold(task)] for task in real]))
    first, second = scores.query("kind == 'real'")["no k"].mean(), again["no k"].mean()
    print(
        f"\nWithout k, networks of two seeds score {first:.3f} and {second:.3f} on the real sets."
    )
    return {"two seeds differ by under 0.01": abs(first - second) < 0.01}


def _quick_loss(lessons: pd.DataFrame, folds: np.ndarray) -> pd.Series:
    blind = [training.train(lessons[folds != fold], 4, 12_000) for fold in np.unique(folds)]
    return _held_out_loss(lessons, folds, blind)


def _ablate(lessons: pd.DataFrame, folds: np.ndarray, pool: Executor) -> None:
    """Shuffle each input in turn, but the one that also sets the weights."""
    names, rng = sorted(set(calibrated().names) - {"small_share"}), np.random.default_rng(0)
    tables = (lessons.assign(**{name: rng.permutation(lessons[name])}) for name in names)
    full, *without = pool.map(_quick_loss, [lessons, *tables], itertools.repeat(folds))
    rises = pd.DataFrame(without, names) - full
    show("The rise in held-out cross-entropy without each input", rises.reset_index(), 4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    table.add_options(parser)
    parser.add_argument("--ablate", action="store_true", help="only see what each input is worth")
    options, learnt, unseen = parser.parse_args(), tasks.lessons(), _unseen()
    with graphs.workers() as pool:
        lessons = table.all_lessons(pool, options.again)
        folds = np.array([_fold(Task(*place[:-1])) for place in lessons.index])
        if options.ablate:
            return _ablate(lessons, folds % 3, pool)
        graphs.fit_missing(learnt + unseen, pool)
        blind = _blind_rules(lessons, folds, pool, seed=0)
        rules = [blind[_fold(task)] for task in learnt] + [calibrated()] * len(unseen)
        scores = _scores(learnt + unseen, rules, pool)
        bounds = _report_sets(scores) | _report_plain_answers(scores)
        bounds |= _report_probabilities(scores, _held_out_loss(lessons, folds, blind))
        bounds |= _report_seeds(scores, _blind_rules(lessons, folds, pool, seed=1), pool)
    require(bounds)


if __name__ == "__main__":
    main()
