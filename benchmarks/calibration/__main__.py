"""Fit the merge probability to the tasks, and rewrite its data file."""

import argparse
import time

from benchmarks.calibration import graphs, tasks, training
from jmcm.hierarchy.rule import RULE_FILE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reuse", action="store_true", help="keep the fits of an earlier run")
    parser.add_argument("--seed", type=int, default=11, help="of the networks")
    options, start, chosen = parser.parse_args(), time.perf_counter(), tasks.lessons()
    with graphs.workers() as pool:
        graphs.fit_all(chosen, pool, options.reuse)
        lessons = training.all_lessons(chosen, pool)
        pool.submit(training.train, lessons, seed=options.seed).result().save(RULE_FILE)
    minutes = (time.perf_counter() - start) / 60
    print(f"{len(chosen):,} tasks gave {len(lessons):,} links, in {minutes:.1f} minutes.")
    print(f"Wrote {RULE_FILE.stat().st_size:,} bytes to {RULE_FILE}.")


if __name__ == "__main__":
    main()
