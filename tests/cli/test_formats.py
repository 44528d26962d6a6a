"""Cytometry and single-cell files."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jmcm
from benchmarks import data
from jmcm.cli.main import main
from tests.helpers import ari, same_partition, two_blobs

anndata = pytest.importorskip("anndata")
h5py = pytest.importorskip("h5py")
flowio = pytest.importorskip("flowio")

X, Y = two_blobs()


def test_an_fcs_file_is_compensated_and_named_by_marker(tmp_path, capsys):
    spill, others = (
        np.array([[1, 0.3], [0.1, 1]]),
        np.random.default_rng(0).uniform(0, 1e5, (200, 2)),
    )
    true = 150 * np.sinh(X / 3 + 2)
    with open(tmp_path / "a.fcs", "wb") as file:
        flowio.create_fcs(
            file,
            np.hstack([others, true @ spill]).ravel().tolist(),
            ["Time", "FSC-A", "FITC-A", "PE-A"],
            ["", "", "CD4", "CD8"],
            {"spillover": "2,FITC-A,PE-A,1,0.3,0.1,1"},
        )
    linear = jmcm.read_fcs(tmp_path / "a.fcs", cofactor=0)
    np.testing.assert_allclose(linear[["CD4", "CD8"]], true, rtol=1e-3)
    assert main(["fit", str(tmp_path / "a.fcs"), "-o", str(tmp_path / "o.csv")]) == 0
    said, written = capsys.readouterr().err, pd.read_csv(tmp_path / "o.csv")
    for step in ("Compensated 2 channels", "asinh(x / 150)", "Time, FSC-A", "columns: CD4, CD8"):
        assert step in said
    assert same_partition(written["cluster"], Y)
    np.testing.assert_allclose(written["CD4"], X[:, 0] / 3 + 2, atol=1e-3)


def test_a_cytometers_own_file(public_data, tmp_path):
    path, out = public_data.folder() / "small/68983.fcs", tmp_path / "o.csv"
    assert main(["fit", str(path), "-k", "6", "-q", "-o", str(out)]) == 0
    gates = public_data.real_set("cyto_flowsom")[1]
    assert public_data.ari(gates, pd.read_csv(out)["cluster"].to_numpy()) > 0.9


@pytest.fixture
def cells():
    obs = pd.DataFrame({"donor": ["a", "b"] * 100}, index=[f"cell{n}" for n in range(200)])
    counts = sparse.csr_matrix(X[np.arange(200).reshape(2, 100).T.ravel()])
    return anndata.AnnData(counts, obs, obsm={"X_pca": X}, uns={"note": "kept"})


def test_anndata_in_python(cells, tmp_path):
    assert jmcm.cluster_anndata(cells, resolution=0.5).n_clusters_ == 1
    assert jmcm.cluster_anndata(cells).n_clusters_ == 2
    jmcm.cluster_anndata(cells, 2, use_rep="X", key_added="other")
    assert cells.obs["cluster"].cat.categories.tolist() == ["0", "1"]
    assert same_partition(cells.obs["cluster"], Y) and same_partition(
        cells.obs["other"], cells.obs["donor"]
    )
    assert cells.obsm["cluster_hierarchy"]["2"].equals(cells.obs["cluster"])
    assert cells.uns["cluster_graph"][["cluster_a", "cluster_b"]].to_numpy().tolist() == [[0, 1]]
    cells.write_h5ad(tmp_path / "cells.h5ad")
    assert (
        anndata.read_h5ad(tmp_path / "cells.h5ad").uns["cluster_graph"]["probability"].min() > 0.9
    )
    with pytest.raises(ValueError, match="no 'X_umap' in obsm, which has: X_pca"):
        jmcm.cluster_anndata(cells, use_rep="X_umap")


def test_the_command_adds_a_column_and_leaves_the_rest(cells, tmp_path):
    cells.write_h5ad(tmp_path / "in.h5ad")
    assert (
        main(
            ["fit", str(tmp_path / "in.h5ad"), "-o", str(tmp_path / "out.h5ad"), "--outlier-scores"]
        )
        == 0
    )
    before, after = (anndata.read_h5ad(tmp_path / name) for name in ("in.h5ad", "out.h5ad"))
    assert after.obs["cluster"].dtype == "category" and same_partition(after.obs["cluster"], Y)
    pd.testing.assert_frame_equal(after.obs.drop(columns=["cluster", "outlier_score"]), before.obs)
    assert (after.X != before.X).nnz == 0 and after.uns == {"note": "kept"}


def test_a_model_remembers_its_representation(cells, run):
    cells.obsm["X_other"] = X[::-1]
    cells.write_h5ad("in.h5ad")
    fitted = run("fit in.h5ad -k 2 --use-rep X_other --save model")
    assert run("predict model in.h5ad")[1] == fitted[1]
    jmcm.cluster_anndata(cells, 2, use_rep="X_other").save("model")
    assert run("predict model in.h5ad")[1] == fitted[1]
    err = run("fit in.h5ad --use-rep X_umap")[2]
    assert "no 'X_umap' in obsm" in err and "damaged" not in err


def test_a_file_from_before_anndata_0_7_is_read(run):
    def records(**columns):
        return np.rec.fromarrays(list(columns.values()), names=list(columns))

    with h5py.File("old.h5ad", "w") as file:
        file["X"] = X[:, ::-1]
        file["obs"] = records(index=np.arange(200).astype("S"), donor=Y.astype("i1"))
        file["var"] = records(index=np.array([b"a", b"b"]))
        file["obsm"] = np.array([(row,) for row in X], [("X_pca", float, 2)])
        file["uns/donor_categories"] = np.array([b"first", b"second"])
    status, _, err = run("fit old.h5ad -k 2 -o new.h5ad")
    obs = anndata.read_h5ad("new.h5ad").obs
    assert status == 0 and "on X_pca" in err and "warning" not in err
    assert same_partition(obs["cluster"], Y) and obs["donor"].iloc[-1] == "second"


def test_a_wide_sparse_x_stays_sparse_and_is_matched_by_gene(tmp_path, capsys):
    counts, topics = data.word_counts(4000, 60_000, 5)
    cells = anndata.AnnData(sparse.csr_matrix(counts[2000:]))
    cells.var_names = [f"gene{n}" for n in range(cells.n_vars)]
    first, turned, few, out, model = (
        str(tmp_path / name) for name in ("a.h5ad", "b.h5ad", "c.h5ad", "out.h5ad", "model")
    )
    for path, some in ((first, cells), (turned, cells[:, ::-1]), (few, cells[:, 1:])):
        some.copy().write_h5ad(path)
    assert main(["fit", first, "-o", out, "--save", model, "--probabilities"]) == 0
    labels = anndata.read_h5ad(out).obs["cluster"]
    assert ari(topics[2000:], labels) > 0.95 and "high gene" in "".join(capsys.readouterr())
    assert main(["predict", model, turned, "-o", out]) == 0
    pd.testing.assert_series_equal(anndata.read_h5ad(out).obs["cluster"], labels)
    assert main(["predict", model, few, "-o", out]) != 0
    assert "lacks: gene0." in capsys.readouterr().err
    assert main(["fit", first]) != 0 and "stays sparse if" in capsys.readouterr().err


def test_the_estimator_reads_an_anndata_as_cluster_anndata_does(cells):
    est = jmcm.MCM().fit(cells)
    assert est.reading_ == {"use_rep": "X_pca"} and same_partition(est.labels_, Y)
    cells.obsm["mirrored"] = -cells.obsm["X_pca"]
    est = jmcm.cluster_anndata(cells, use_rep="mirrored")
    np.testing.assert_array_equal(est.predict(cells[:9]), est.labels_[:9])
    assert same_partition(est.partial_fit(cells).labels_, Y)
    del cells.obsm["mirrored"]
    with pytest.raises(ValueError, match="no 'mirrored' in obsm"):
        est.predict(cells)
