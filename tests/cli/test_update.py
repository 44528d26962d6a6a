from pathlib import Path

import anndata
import pandas as pd
import pytest

import jmcm
from jmcm.io.tabular import writing
from tests.helpers import groups, two_blobs

OLD = pd.DataFrame(two_blobs()[0], columns=["x", "y"])
NEW = pd.DataFrame(groups([[0, 0], [4, 12]], [20, 60], seed=1)[0], columns=["x", "y"])


@pytest.fixture
def run(run):
    est = jmcm.MCM().fit(OLD)
    est.rename({int(est.labels_[0]): "=left"}).save("model")
    NEW.assign(times=2)[["times", "y", "x"]].to_csv("new.csv", index=False)
    return run


def test_an_update_prints_the_changes_and_replaces_the_model(run):
    before = jmcm.load("model")
    status, out, _ = run("update model new.csv --weights times -o out.csv")
    assert status == 0 and "Added 80 rows. Clusters: 2 kept, 1 born." in out
    assert out.splitlines()[-1].split() == ["2", "born", "0", "120"] and "=left" in out
    after, written = jmcm.load("model"), pd.read_csv("out.csv", keep_default_na=False)
    assert after.predict(OLD).tolist() == before.labels_.tolist()
    assert after.get_params() == before.get_params() and list(after.feature_names_in_) == ["x", "y"]
    assert written["cluster"].tolist() == after.predict(NEW).tolist()
    assert written["cluster_name"].tolist() == ["'=left"] * 20 + [""] * 60


def test_an_update_may_go_to_another_file_and_take_gaps(run):
    NEW.mask(NEW.index.to_series().eq(3), NEW.assign(x=None), axis=0).to_csv(
        "gaps.csv", index=False
    )
    before = Path("model").read_bytes()
    assert run("update model gaps.csv --save next -q")[:2] == (0, "")
    assert Path("model").read_bytes() == before
    assert jmcm.load("next").n_clusters_ == 3 and not jmcm.load("next").allow_missing


@pytest.mark.parametrize(
    "command, message",
    [
        ("update model short.csv", "lacks: y"),
        ("update model new.csv -o model", "already an input or an output"),
        ("update model new.csv --save new.csv", "already an input or an output"),
        ("update model new.csv -o out.csv", "No space"),
        ("update new.csv model", "not a jmcm model"),
    ],
)
def test_a_failed_update_leaves_every_file(run, tmp_path, monkeypatch, command, message):
    def full_disk(*_):
        raise OSError("No space left")

    NEW[["x"]].to_csv("short.csv", index=False)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(writing, "write_tables", full_disk)
    status, _, err = run(command)
    assert status == 1 and message in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_predict_gives_the_names_in_every_format(run):
    assert "=left" in run("predict model new.csv")[2]
    assert "cluster_name" not in run("predict model new.csv -k 1")[1]
    cells = anndata.AnnData(NEW.rename(index=str))
    cells.write_h5ad("new.h5ad")
    for output in ("new.csv -o out.parquet", "new.csv -o out.fcs", "new.h5ad -o out.h5ad"):
        assert run(f"predict model {output}")[0] == 0
    assert pd.read_parquet("out.parquet")["cluster_name"][0] == "=left"
    cells = anndata.read_h5ad("out.h5ad").obs
    assert cells["cluster_name"].iloc[0] == "=left" and cells["cluster_name"].isna().any()
