"""The command that is run on a card, where a mistake in it would waste the only chance."""

import json
import os
import subprocess
import sys
import time

import numpy as np

from benchmarks import data
from benchmarks.gpu import checks, figures
from benchmarks.gpu.cases import Case, Run, in_own_process
from tests.helpers import ROOT, python


def test_every_case_passes_on_a_cpu_under_an_accelerators_plans(tmp_path):
    X, y = data.blobs(400, 4, 8, side=10)  # the shape of another case, whose programs it shares
    np.savez(real := tmp_path / "real.npz", X=X, y=y - 1)
    out = tmp_path / "gpu.jsonl"
    python("-m", "benchmarks.gpu", "--cpu", "--real", real, "--out", out, JAX_PLATFORMS="cpu")
    lines = {facts["case"]: facts for facts in map(json.loads, out.read_text().splitlines())}
    cases = [checks.MACHINE, *checks.CASES, *figures.cases(True, real)]
    assert {name: facts["outcome"] for name, facts in lines.items()} == {
        case.name: "passed" for case in cases
    }
    assert lines["real"]["ari_at_k"] == 1 and lines["real"]["compiled_when_warm"] == []
    large = lines["small"]
    assert large["uploaded_bytes"] > large["input_bytes"] and large["host_seconds"] > 0
    assert "find_landscape" in dict(large["compile_seconds"])


def test_a_cpu_is_refused_unless_it_is_asked_for(tmp_path):
    command = [sys.executable, "-m", "benchmarks.gpu", "--out", tmp_path / "gpu.jsonl"]
    settings = os.environ | {"JAX_PLATFORMS": "cpu"}
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, env=settings)
    assert done.returncode and "sees no accelerator" in done.stderr
    assert not list(tmp_path.iterdir())


def test_a_case_that_hangs_crashes_or_raises_costs_only_itself(tmp_path):
    # Each is given one argument, which is a ``Run`` in a real case.
    for work, argument, outcome in (
        (time.sleep, 600, "ran out of time"),
        (os._exit, 3, "crashed"),
        (dict, 0, "raised"),
        (dict, {"passed": False}, "failed"),
    ):
        limit = 0.1 if work is time.sleep else 300
        assert in_own_process(Case("case", work, limit), argument, 600)["outcome"] == outcome
    assert in_own_process(checks.MACHINE, Run(tmp_path, True), 0)["outcome"] == "had no time left"
