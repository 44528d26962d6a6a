"""Check jmcm on an accelerator, and time it beside its peers. It needs no data and no network.

Each case has its own process and time limit, and appends a line of JSON when it ends.
"""

import argparse
import json
import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.gpu import checks, figures
from benchmarks.gpu.cases import Case, Facts, Run, in_own_process
from benchmarks.report import require

_CORES_FOR_A_CHECK = 2


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    add = parser.add_argument
    add("--cpu", action="store_true", help="run small cases on a CPU, under an accelerator's plans")
    add("--only", nargs="+", metavar="CASE", help="the cases to run; a wrong name lists them")
    add("--real", type=Path, metavar="FILE", help="an .npz of X and y; -1 in y is unlabelled")
    add("--out", type=Path, default=Path("gpu.jsonl"), help="where the lines go; %(default)s")
    add("--minutes", type=float, default=9.5, help="the limit on the whole run; %(default)s")
    arguments = parser.parse_args()
    if arguments.real is not None and not arguments.real.is_file():
        parser.error(f"there is no file {arguments.real}")
    names = [case.name for case in (*checks.CASES, *figures.cases(arguments.cpu, arguments.real))]
    for name in set(arguments.only or ()) - set(names):
        parser.error(f"there is no case {name!r} among: {', '.join(names)}")
    return arguments


def main() -> None:
    arguments = _arguments()
    deadline = time.monotonic() + 60 * arguments.minutes
    # Several cases share the card, and the peak of its memory should be what a fit takes.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if not arguments.cpu:
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"

    def chosen(cases: list[Case]) -> list[Case]:
        return [case for case in cases if case.name in (arguments.only or [case.name])]

    def attempt(case: Case) -> Facts:
        return in_own_process(case, run, deadline - time.monotonic())

    def record(facts: Facts) -> Facts:
        line = json.dumps(facts) + "\n"
        with arguments.out.open("a") as file:
            file.write(line)
        print(line, end="", flush=True)
        return facts

    with tempfile.TemporaryDirectory() as folder:
        run = Run(Path(folder), arguments.cpu)
        machine = attempt(checks.MACHINE)
        if machine["outcome"] != "passed":
            sys.exit(f"JAX did not start: {machine}")
        if (machine["platform"] == "cpu") != arguments.cpu:
            sys.exit(
                "--cpu is for a machine with no accelerator. Drop it, or set JAX_PLATFORMS=cpu."
                if arguments.cpu
                else "JAX sees no accelerator. Install jax[cuda12], or give --cpu for small cases."
            )
        record(machine)
        timed = chosen(figures.cases(arguments.cpu, arguments.real))
        # Nothing is timed yet, so the checks compile side by side while the rows are written.
        with ThreadPoolExecutor(max((os.cpu_count() or 1) // _CORES_FOR_A_CHECK, 1)) as pool:
            written = pool.submit(lambda: [attempt(each) for each in figures.writers(timed)])
            found = list(pool.map(lambda case: record(attempt(case)), chosen(checks.CASES)))
        found += [record(facts) for facts in written.result() if facts["outcome"] != "passed"]
        found += [record(attempt(case)) for case in timed]
    require({f"{each['case']} {each['outcome']}": each["outcome"] == "passed" for each in found})


if __name__ == "__main__":
    main()
