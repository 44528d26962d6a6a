import re
import runpy

import jax
import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT


def figures(output):
    pairs = re.findall(r"^(.+): (-?[\d.]+)", output, re.MULTILINE)
    return {name: float(value) for name, value in pairs}


@pytest.fixture
def run(capsys):
    """Run an example in this process, which has compiled much of it, and return its figures."""

    def run(name):
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return figures(capsys.readouterr().out)

    return run


def test_a_learnt_projection_uncovers_the_groups(run):
    found = run("learn_projection.py")
    assert found["ARI before"] < 0.5 < 0.9 < found["ARI after"]


def test_pseudo_labels_improve_the_clusters_of_digits(capsys, monkeypatch):
    from examples import pseudo_labels as example

    monkeypatch.setattr(example, "EPOCHS", 4)
    example.main()
    found = figures(capsys.readouterr().out)
    assert found["Silhouette of the pixels"] < 0.2
    assert found["Silhouette of the encoder's output"] > 0.55
    # One torn digit decides a single seed's ARI.
    mean = pd.DataFrame([found, example.learn(1), example.learn(2)]).mean()
    pixels, last = mean["ARI of the pixels"], mean["ARI of the encoder's output"]
    assert last > pixels + 0.02 and last > 0.85


def test_the_posteriors_highest_mode_beats_its_mean(run):
    found = run("posterior_modes.py")
    assert found["Modes"] == 4
    assert found["Misfit of the highest mode"] < 1 < found["Misfit of the posterior mean"]


def test_the_jitted_step_agrees_with_the_estimator(run):
    assert run("jitted_inference.py")["Agreement"] == 1


def test_the_notebook_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setenv("JUPYTER_PLATFORM_DIRS", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "examples/quickstart.ipynb", as_version=4)
    for cell in notebook.cells:
        cell.source = cell.source.replace("1_000_000", "2_000")
    NotebookClient(notebook, timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 4
    shown = "".join(output.get("data", {}).get("text/html", "") for output in outputs)
    assert "Fitted on 1,797 rows" in shown and "<iframe" in shown
    printed = "".join(output.get("text", "") for output in outputs)
    assert figures(printed)["ARI on 2,000 rows"] >= 0.999
    assert figures(printed)["ARI on the photos"] >= 0.99


def test_dihedral_angles_wrap_round(run):
    found = run("dihedral_angles.py")
    assert found["Clusters"] == 3 and found["ARI on the torus"] > 0.97
    assert found["ARI in the plane"] < found["ARI on the torus"]
    assert found["Modes"] == 3 and found["Euler characteristic"] == 0


@jax.numpy_rank_promotion("allow")
def test_switched_labels_are_modes_of_a_numpyro_posterior(run):
    found = run("label_switching.py")
    assert found["Modes"] == 2 and found["Largest error of a location"] < 0.2
    assert found["Gap between the locations, over all draws"] < 1
