import sys

import anndata
import numpy as np
import pandas as pd
import pytest

import jmcm
from tests.helpers import data_in

AXES = ["cluster_map_x", "cluster_map_y"]


@pytest.fixture
def table(run, mapped):
    table = pd.DataFrame(mapped[0]).add_prefix("x")
    table = table.assign(note=[f"note {row}" for row in range(480)], code="007")
    table.to_csv("in.csv", index=False)
    return table


def test_fit_adds_the_map_and_the_saved_model_keeps_it(run, table, tmp_path):
    table.iloc[3, :7] = np.nan
    table.to_csv("in.csv", index=False)
    assert run("fit in.csv --map --save model --report page.html -o out.csv")[0] == 0
    assert run("predict model in.csv --map -o again.csv")[0] == 0
    places, again = (pd.read_csv(name)[AXES] for name in ("out.csv", "again.csv"))
    pd.testing.assert_frame_equal(places, again, atol=1e-3)
    assert places.isna().any(axis=1).tolist() == [row == 3 for row in range(480)]
    page = data_in((tmp_path / "page.html").read_text("utf-8"))
    assert page["titles"][0] == "note" and page["texts"][0] == table["note"].drop(3).tolist()
    assert np.corrcoef(page["x"], places[AXES[0]].drop(3))[0, 1] > 0.9999
    assert "Used 8 columns" in run("fit out.csv")[2]


def test_the_report_shows_the_chosen_columns_as_they_were_written(run, table, tmp_path):
    assert run("fit in.csv --report page.html --hover code -o out.csv")[0] == 0
    page = (tmp_path / "page.html").read_text("utf-8")
    assert data_in(page)["texts"][0] == ["007"] * 480 and "note 17" not in page


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--report page.pdf", "use .html"),
        ("--hover note", "needs --report"),
        ("--report page.html", "pip install plotly"),
    ],
)
def test_a_report_that_cannot_be_made_is_refused_before_the_fit(
    run, table, monkeypatch, flags, message
):
    monkeypatch.setitem(sys.modules, "plotly", None)
    monkeypatch.delattr(jmcm.MCM, "fit")
    status, _, err = run(f"fit in.csv {flags}")
    assert status == 1 and message in err


def test_an_anndata_gets_the_map_in_obsm_and_loses_nothing(run, mapped, tmp_path):
    X, _, est = mapped
    cells = anndata.AnnData(X)
    jmcm.cluster_anndata(cells, map_key="X_map")
    np.testing.assert_allclose(cells.obsm["X_map"], est.to_map(X))
    cells.write_h5ad("in.h5ad")
    status, _, err = run("fit in.h5ad --map --seed 1 --plots pictures -o out.h5ad")
    written = anndata.read_h5ad("out.h5ad")
    assert status == 0 and "the new one is 'X_map_2'" in err and AXES[0] not in written.obs
    np.testing.assert_array_equal(written.obsm["X_map"], cells.obsm["X_map"])
    assert written.obsm["X_map_2"].shape == (480, 2) and (tmp_path / "pictures/map.png").exists()
