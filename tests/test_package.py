"""The package as it is installed, and as its docs describe it."""

import ast
import inspect
import re
import shlex
import shutil
import subprocess
import sys

import anndata
import flowio
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA

import jmcm
from benchmarks import data
from jmcm.cli.main import build_parser, main
from tests.helpers import ROOT, python, two_blobs

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# A module may import only from its own layer and from those before it.
LAYERS = [
    "_types exceptions forks progress spanning datasets",
    "periodic",
    "device",
    "rows",
    "coordinates",
    "summary",
    "density morse hierarchy",
    "core",
    "mixtures fitted",
    "labels",
    "model",
    "pipeline atlas",
    "lasting",
    "io any_density traced",
    "estimator",
    "plot single_cell",
    "cli",
]
PARTS = [part for part in jmcm.MCM.__mro__ if part.__module__.startswith("jmcm")]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page):
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("jmcm ")]


def lay_out_files(page, request):
    """Put the files that a page speaks of in the working folder."""
    X, _ = two_blobs()
    for name in ("data.csv", "new.csv"):
        pd.DataFrame({"id": range(200), "x": X[:, 0], "y": X[:, 1]}).to_csv(name, index=False)
    if page.stem == "cytometry":
        whole = flowio.FlowData(
            str(request.getfixturevalue("public_data").folder() / "small/68983.fcs")
        )
        for mouse in range(3):
            with open(f"mouse{mouse + 1}.fcs", "wb") as file:
                events = whole.as_array()[mouse::5].ravel().tolist()
                flowio.create_fcs(
                    file, events, whole.pnn_labels, whole.pns_labels, {"spill": whole.text["spill"]}
                )
    if page.stem == "updates":
        vectors, topics = data.topics(12)
        order = np.random.default_rng(0).permutation(len(topics))
        order = order[np.argsort(topics[order] == 12, kind="stable")]
        for week, rows in enumerate(np.split(order, [-140, -100]), 1):
            np.save(f"week{week}.npy", vectors[rows])
    if page.stem == "embeddings":
        questions, intents = request.getfixturevalue("public_data").real_set("embed_banking77")
        np.save("vectors.npy", questions[intents <= 20].astype(np.float16))
        vectors = data.embeddings(1000, 128, 5)[0]
        cells = anndata.AnnData(vectors, obsm={"X_pca": PCA(50).fit_transform(vectors)})
        cells.write_h5ad("cells.h5ad")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") or commands(page)],
    ids=lambda page: page.name,
)
def test_the_docs_code_and_commands_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    lay_out_files(page, request)
    exec("\n".join(blocks(page, "python")), names := {})
    plt.close("all")
    assert all(main(command) == 0 for command in commands(page))
    if page.stem == "updates":
        assert names["topics"].summary()["name"][0] == "cards" and names["labels"][-1] == 12
    if page.stem == "embeddings":
        assert names["topics"].metric_ == "cosine" and 13 < names["topics"].n_clusters_ < 31
        assert names["adata"].obs["cluster"].nunique() == 5


def test_the_docs_name_everything_public_and_their_links_hold():
    reference, manual = (
        (ROOT / "docs" / name).read_text() for name in ("api.md", "command-line.md")
    )
    methods = [name for part in PARTS for name in vars(part) if not name.startswith(("_", "set_"))]
    for name in [
        *jmcm.__all__,
        *jmcm.plot.__all__,
        *methods,
        *inspect.signature(jmcm.MCM).parameters,
    ]:
        assert re.search(rf"[`.]{name}\b", reference), name
    parsers = build_parser()._subparsers._group_actions[0].choices.values()
    for flag in re.findall(r"--[a-z-]+", "".join(parser.format_help() for parser in parsers)):
        assert flag in manual, flag
    for page in PAGES:
        for link in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), (page, link)


def test_imports_run_one_way():
    depth = {name: level for level, layer in enumerate(LAYERS) for name in layer.split()}
    for path in ROOT.glob("jmcm/**/*.py"):
        own = path.relative_to(ROOT / "jmcm").with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text())) if own in depth else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jmcm."):
                other = node.module.split(".")[1]
                assert other == own or depth[other] < depth[own], (path, node.module)


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_does_its_main_job(route, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "jmcm", source / "jmcm", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    offline = ["-q", "--no-deps", "--no-index", "--no-build-isolation"]
    if route == "wheel":
        python("-m", "pip", "wheel", *offline, "-w", tmp_path, source)
        (package,) = tmp_path.glob("jax_mcm-*.whl")
    else:
        git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "test"]):
            subprocess.run([*git, *command], check=True)
        package = f"git+{source.as_uri()}"
    python("-m", "pip", "install", *offline, "--target", site, package)
    for name in ("py.typed", "plot/_page/page.html", "plot/_page/page.js"):
        assert (site / "jmcm" / name).exists()

    code = (
        f"import runpy, sys; sys.path.insert(0, {str(site)!r}); import jmcm; print(jmcm.__file__);"
        f"runpy.run_path({str(site / 'bin/jmcm')!r}, run_name='__main__')"
    )
    output = subprocess.check_output([sys.executable, "-c", code, "demo"], cwd=tmp_path, text=True)
    assert output.startswith(str(site)) and "3 clusters" in output
