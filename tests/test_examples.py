import re

import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT, python


def figures(output):
    pairs = re.findall(r"^(.+): (-?[\d.]+)", output, re.MULTILINE)
    return {name: float(value) for name, value in pairs}


@pytest.mark.slow
def test_a_learnt_projection_uncovers_the_groups():
    found = figures(python("examples/learn_projection.py"))
    assert found["ARI before"] < 0.5 < 0.9 < found["ARI after"]


@pytest.mark.slow
def test_pseudo_labels_improve_the_clusters_of_digits():
    pixels, *_, last = figures(python("examples/pseudo_labels.py")).values()
    assert last > pixels + 0.02 and last > 0.85


@pytest.mark.slow
def test_the_posteriors_highest_mode_beats_its_mean():
    found = figures(python("examples/posterior_modes.py"))
    assert found["Modes"] == 4
    assert found["Misfit of the highest mode"] < 1 < found["Misfit of the posterior mean"]


@pytest.mark.slow
def test_the_jitted_step_agrees_with_the_estimator():
    assert figures(python("examples/jitted_inference.py"))["Agreement"] == 1


@pytest.mark.slow
def test_the_notebook_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setenv("JUPYTER_PLATFORM_DIRS", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "examples/quickstart.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
    printed = "".join(output.get("text", "") for output in outputs)
    assert figures(printed)["ARI on 1,000,000 rows"] >= 0.999
    assert figures(printed)["ARI on the photos"] >= 0.99


@pytest.mark.slow
def test_dihedral_angles_wrap_round():
    found = figures(python("examples/dihedral_angles.py"))
    assert found["Clusters"] == 3 and found["ARI on the torus"] > 0.97
    assert found["ARI in the plane"] < found["ARI on the torus"]
    assert found["Modes"] == 3 and found["Euler characteristic"] == 0


@pytest.mark.slow
def test_switched_labels_are_modes_of_a_numpyro_posterior():
    found = figures(python("examples/label_switching.py"))
    assert found["Modes"] == 2 and found["Largest error of a location"] < 0.2
    assert found["Gap between the locations, over all draws"] < 1
