"""Accuracy on inputs as they come: cytometers' files, and tables with gaps. k is not given."""

import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.preprocessing import scale

import jmcm
from benchmarks import data
from benchmarks.report import show
from jmcm.io.fcs.writing import write_fcs

_SEEDS = range(3)

_Score = Callable[[np.ndarray], float]


def _of_file(name: str, path: Path, score: _Score) -> dict[str, object]:
    row: dict[str, object] = {"file": name}
    for title, cofactor in (("chosen scales", None), ("cofactor 150", 150)):
        events = jmcm.read_fcs(path, cofactor)
        fits = [jmcm.MCM(random_state=s).fit(events[events.attrs["markers"]]) for s in _SEEDS]
        row[title] = np.mean([score(est.labels_) for est in fits])
        row[f"{title}, finest"] = np.mean([score(est.cut(est.finest_k_)) for est in fits])
    return row


def _files(folder: Path) -> pd.DataFrame:
    mouse, calibur = data.folder() / "small/68983.fcs", data.folder() / "fcs/data1.fcs"
    gates, gate = data.real_set("cyto_flowsom")[1], data.cytotoxic_cells(jmcm.read_fcs(calibur, 0))
    intensities, types = data.spectral_cells()
    write_fcs(pd.DataFrame(intensities).add_prefix("CD"), [], {}, folder / "spectral.fcs")
    return pd.DataFrame(
        [
            _of_file("68983.fcs, ARI", mouse, lambda labels: data.ari(gates, labels)),
            _of_file("data1.fcs, F1", calibur, lambda labels: data.best_f1(gate, labels)),
            _of_file("spectral, ARI", folder / "spectral.fcs", lambda c: data.ari(types, c)),
        ]
    )


def _of_gaps(name: str, X: np.ndarray, y: np.ndarray, share: float) -> dict[str, object]:
    scores = []
    for seed in _SEEDS:
        gappy = data.with_gaps(X, share, seed)
        tables = {
            "allow_missing": gappy,
            "means filled in": SimpleImputer().fit_transform(gappy),
            "5 neighbours' filled in": KNNImputer().fit_transform(scale(gappy)),
            "no gaps": X,
        }
        est = jmcm.MCM(allow_missing=True, random_state=seed)
        scores.append({how: data.ari(y, est.fit_predict(rows)) for how, rows in tables.items()})
    return {"set": name, "empty": f"{share:.0%}"} | pd.DataFrame(scores).mean().to_dict()


def main() -> None:
    sets = {"olive": data.olive(), "wireless": data.wireless(), "penguins": data.penguins()}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        show("FCS files", _files(Path(folder)))
        rows = [_of_gaps(name, *each, p) for name, each in sets.items() for p in (0.05, 0.2)]
        show("ARI over all rows, with cells emptied at random", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
