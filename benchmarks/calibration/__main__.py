"""Fit the merge probability to the tasks, and rewrite its data file."""

import argparse
import time

from benchmarks.calibration import graphs, table, training
from jmcm.hierarchy.rule import RULE_FILE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    table.add_options(parser)
    options, start = parser.parse_args(), time.perf_counter()
    with graphs.workers() as pool:
        lessons = table.all_lessons(pool, options.again)
        pool.submit(training.train, lessons).result().save(RULE_FILE)
    minutes = (time.perf_counter() - start) / 60
    print(f"Learnt from {len(lessons):,} links, in {minutes:.1f} minutes.")
    print(f"Wrote {RULE_FILE.stat().st_size:,} bytes to {RULE_FILE}.")


if __name__ == "__main__":
    main()
