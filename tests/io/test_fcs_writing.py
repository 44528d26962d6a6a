"""Events that are written, and read again."""

import numpy as np
import pytest

import jmcm
from jmcm.io.fcs.study import read_study
from jmcm.io.fcs.writing import measured_events, write_fcs
from tests.fcs_files import (
    UNMATCHED_MATRIX,
    fcs,
    read,
)

flowio = pytest.importorskip("flowio")


def written_again(content, path):
    events, *described = measured_events(read_study([("a", content)], None, None, None, {}).samples)
    write_fcs(
        events.assign(**{f"cluster_{path.name}": np.arange(len(events)) % 3}), *described, path
    )
    before, after = read(content), jmcm.read_fcs(path)
    assert list(after)[:-1] == list(before) and after.attrs["markers"] == before.attrs["markers"]
    np.testing.assert_allclose(after[list(before)], before, rtol=1e-5, atol=1e-4)
    assert flowio.FlowData(str(path)).event_count == len(before)
    return path.read_bytes()


@UNMATCHED_MATRIX
def test_every_public_file_reads_back_as_it_was(public_data, tmp_path):
    paths = [path for path in (public_data.folder() / "fcs").iterdir() if path.suffix != ".md"]
    assert len(paths) >= 10
    for path in paths:
        written_again(written_again(path.read_bytes(), tmp_path / "a"), tmp_path / "b")


def test_amplifiers_and_types_survive_writing(tmp_path):
    counts = np.random.default_rng(0).integers(1024, size=(50, 4))
    more = {"$DATATYPE": "I", "$P1E": "4,0", "$P2E": "4,0.1", "$P3TYPE": "Side Scatter"}
    more |= {f"$P{at}R": 1024 for at in range(1, 5)}
    content = fcs(dict(zip("abcd", counts.T, strict=True)), more, counts.astype("<u4").tobytes())
    assert b"/$P3TYPE/Side Scatter/" in written_again(content, tmp_path / "a")
    assert read(content).attrs["markers"] == ["a", "b", "d"]
