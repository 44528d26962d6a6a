"""Ctrl-C, at the moments that would swallow a KeyboardInterrupt."""

import subprocess
import sys

import pytest

from tests.helpers import ROOT

# The signal comes inside a finaliser, as a module is first imported or a file is opened.
_INTERRUPTING = """
import signal, sys
from jmcm.cli.main import main

class Finaliser:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
moment = sys.argv.pop(1)
sys.addaudithook(
    lambda event, about: event in ("import", "open") and str(about[0]).endswith(moment)
    and Finaliser()
)
sys.exit(main())
"""


@pytest.mark.parametrize("moment", ["numpy", "in.csv", "-model"])
def test_an_interrupt_ends_the_command_and_nothing_is_written(moment, tmp_path):
    (tmp_path / "in.csv").write_text("x\n1\n2\n")
    (tmp_path / "out.csv").write_text("as it was")
    outputs = ["-o", tmp_path / "out.csv", "--save", tmp_path / "model"]
    outputs += ["--plots", tmp_path / "new/plots"] * (moment == "in.csv")
    command = [sys.executable, "-c", _INTERRUPTING, moment, "fit", tmp_path / "in.csv", *outputs]
    done = subprocess.run([*command, "--no-cache"], capture_output=True, cwd=ROOT, timeout=400)
    assert (done.returncode, done.stderr) == (130, b"jmcm: error: interrupted\n")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.csv", "out.csv"]
    assert (tmp_path / "out.csv").read_text() == "as it was"
