"""The forms in which cytometers write their numbers, and damaged files."""

import numpy as np
import pytest

import jmcm
from tests.fcs_files import (
    SMALL,
    TWO,
    fcs,
    read,
    steps,
)


def integers(*sizes, order="little", flags=0):
    body = b"".join(
        (int(v) | flags).to_bytes(size, order)
        for row in SMALL
        for v, size in zip(row, sizes, strict=True)
    )
    more = {"$DATATYPE": "I", "$BYTEORD": "1,2" if order == "little" else "4,3,2,1"}
    more |= {"$P1B": 8 * sizes[0], "$P2B": 8 * sizes[1], "$P1R": 1000, "$P2R": 1024}
    return fcs(TWO, more, body)


def mixed_types():
    rows = np.array([tuple(row) for row in SMALL], [("a", "<u4"), ("b", "<f8")])
    more = {"$MODE": None, "$P1DATATYPE": "I", "$P2DATATYPE": "D", "$P2B": 64}
    return fcs(TWO, more, rows.tobytes(), version="3.2")


FORMS = {
    "floats": fcs(TWO),
    "big-endian": fcs(TWO, {"$BYTEORD": "4,3,2,1"}, SMALL.astype(">f4").tobytes()),
    "middle-endian": fcs(
        TWO,
        {"$BYTEORD": "3,4,1,2"},
        SMALL.astype("<f4").view("u1").reshape(-1, 4)[:, [2, 3, 0, 1]].tobytes(),
    ),
    "doubles": fcs(TWO, {"$DATATYPE": "D", "$P1B": 64, "$P2B": 64}, SMALL.astype("<f8").tobytes()),
    "bytes": integers(1, 1),
    "24 bits": integers(3, 3),
    "24 bits, big-endian": integers(3, 3, order="big"),
    "mixed widths": integers(2, 8),
    "flags above the range": integers(2, 4, flags=0x4400),
    "3.2 with a type for each channel": mixed_types(),
    "fixed numerals": fcs(TWO, {"$DATATYPE": "A", "$P1B": 3, "$P2B": 4}, b"  1 200 37   0255  64"),
    "delimited numerals": fcs(TWO, {"$DATATYPE": "A", "$P1B": "*"}, b"1,200\r\n37\t0\n255 64"),
    "2.0 with no count": fcs(TWO, {"$TOT": None}, version="2.0"),
    "end off by one": fcs(TWO, past_end=1),
    "end short by one": fcs(TWO, past_end=-1),
    "offsets only in keywords": fcs(TWO, in_header=False),
    "wrong offsets in keywords": fcs(TWO, {"$BEGINDATA": 100, "$ENDDATA": 7000}),
    "empty keywords": fcs({"FL1|": SMALL[:, 0], "FL2|": SMALL[:, 1]}, {"LAST": ""}, mark="\\"),
    "escaped delimiters": fcs(TWO, {"$FIL": "/a//b/", "$PAR": None, "$par": 2}),
    "odd keywords": fcs(TWO, {"$TIMESTEP": "none", "$P1G": " ", "$P2G": "1,0", "$P1E": None}),
    "padding at the end": fcs(TWO) + b"00000000",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_file(form):
    events = read(FORMS[form], 0)
    assert list(events) == ["FL1", "FL2"] and events.to_numpy().tolist() == SMALL.tolist()


@pytest.mark.parametrize(
    "content, message",
    [
        (fcs(TWO)[:-9], "cut short: it should hold 3 events, but ends after 1"),
        (fcs(TWO)[:-1], "cut short: it should hold 3 events, but ends after 2"),
        (fcs(TWO)[:100], "cut short: it ends among its keywords"),
        (fcs(TWO)[:30], "cut short: it ends before"),
        (b"x,y\n1,2\n", "not an FCS file"),
        (fcs(TWO, {"$MODE": "U"}), "histograms"),
        (fcs(TWO, {"$PAR": 10**12}), "does not describe them"),
        (fcs(TWO, {"$DATATYPE": "I", "$P1B": 10}), "10 bits"),
        (fcs(TWO, {"$BYTEORD": None}), "byte order"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_are_named(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_count_that_the_data_has_no_room_for_is_pointed_out():
    with pytest.warns(jmcm.ClusteringWarning, match="counts 5 events, but has room for 3"):
        assert len(read(fcs(TWO, {"$TOT": 5}) + bytes(99))) == 3


def test_a_later_data_set_and_supplemental_keywords():
    length = len(fcs(TWO))
    more = {"$NEXTDATA": length + 11, "$BEGINSTEXT": length, "$ENDSTEXT": length + 10}
    content = fcs(TWO, more) + b"/$P1S/CD45/" + fcs({"FL3": [7.0]})
    assert list(read(content)) == ["CD45", "FL2"] and "data set 1 of 2" in steps(read(content))
    assert read(content, 0, data_set=2).to_dict("list") == {"FL3": [7]}
    with pytest.raises(ValueError, match="no data set 3: it holds 2"):
        read(content, data_set=3)


def test_each_keyword_is_decoded_by_itself():
    content = fcs({"FL1|IFNγ": [1.0], "FL2|5 ?m": [2.0]}).replace(b"?", "µ".encode("latin-1"))
    assert list(read(content)) == ["IFNγ", "5 µm"]
