"""FCS files, written byte by byte, so that a test can give one any instrument's habits."""

import io

import numpy as np
import pytest

import jmcm


def fcs(channels, more=None, body=None, version="3.1", mark="/", past_end=0, in_header=True):
    """``channels`` maps "name" or "name|stain" to values. None in ``more`` drops a keyword."""
    values = np.column_stack(list(channels.values()))
    body = values.astype("<f4").tobytes() if body is None else body
    keywords = {"$BYTEORD": "1,2,3,4", "$DATATYPE": "F", "$MODE": "L", "$NEXTDATA": 0}
    keywords |= {"$PAR": len(channels), "$TOT": len(values)}
    for at, title in enumerate(channels, 1):
        name, *stain = title.split("|")
        keywords |= {f"$P{at}N": name, f"$P{at}B": 32, f"$P{at}E": "0,0", f"$P{at}R": 262144}
        keywords |= {f"$P{at}S": stain[0]} if stain else {}
    start = 8192
    span = start, start + len(body) - 1 + past_end
    keywords |= {} if version == "2.0" else {"$BEGINDATA": span[0], "$ENDDATA": span[1]}
    pairs = [pair for pair in (keywords | (more or {})).items() if pair[1] is not None]
    text = "".join(f"{mark}{key}{mark}{str(v).replace(mark, 2 * mark)}" for key, v in pairs) + mark
    places = 58, 57 + len(text.encode()), *(span if in_header else (0, 0)), 0, 0
    header = f"FCS{version}    " + "".join(f"{place:>8}" for place in places)
    return (header + text).encode().ljust(start) + body


def read(content, *arguments, **options):
    return jmcm.read_fcs(io.BytesIO(content), *arguments, **options)


def steps(events):
    return " ".join(events.attrs["steps"])


def stained(n=400, noise=100.0, seed=0, shares=(0.5, 0.5)):
    """Return linear CD4 and CD8 of two kinds of cell, and each cell's kind."""
    rng = np.random.default_rng(seed)
    kinds = np.repeat([0, 1], [round(n * share) for share in shares])
    bright = np.eye(2)[kinds] * rng.lognormal(np.log(60 * noise), 0.3, (len(kinds), 1))
    return bright + rng.normal(0, noise, bright.shape), kinds


def panel(values, more=None, **others):
    return fcs({"FITC-A|CD4": values[:, 0], "PE-A|CD8": values[:, 1], **others}, more)


SMALL = np.array([[1, 200], [37, 0], [255, 64]])
TWO = {"FL1": SMALL[:, 0], "FL2": SMALL[:, 1]}
TRUE, KINDS = stained()
SPILL = np.array([[1, 0.3], [0.1, 1]])
NAMED_SPILL = "2,FITC-A,PE-A,1,0.3,0.1,1"
# In variable_int_example.fcs one name was blanked, and no longer matches its channel's.
UNMATCHED_MATRIX = pytest.mark.filterwarnings("ignore:.*needs other channels too. xxx")
