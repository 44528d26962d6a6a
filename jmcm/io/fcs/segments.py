"""The keywords and the stored numbers of an FCS file, of any version from 2.0 to 3.2.

No library reads all that instruments write. FlowIO 1.4 refuses empty keywords, 24-bit integers and
version 3.2, and fcsparser 0.2.8 loses names after an empty keyword and needs NumPy 1.
"""

import dataclasses
import math
import re
import warnings

import numpy as np
from jaxtyping import Float

from jmcm.exceptions import ClusteringWarning

HEADER = 58  # bytes
_SIGNATURE = re.compile(rb"FCS[1-3]\.\d(?:[ \0]{4}|[ \0]*$)")
_MOST_DATA_SETS = 10_000
_FLOAT_BYTES = {"F": 4, "D": 8}

Keywords = dict[str, str]
"""By name in capitals. Those of the standard begin with $."""

_Span = tuple[int, int]
"""The first and the last byte of a segment."""


class _Fault(ValueError):
    """What is wrong, as it would follow the file's name."""


def _cut_short(where: str) -> _Fault:
    return _Fault(f"is cut short: {where}. Copy or export it again")


@dataclasses.dataclass(frozen=True)
class DataSet:
    keywords: Keywords
    stored: Float[np.ndarray, "n channels"]
    is_float: list[bool]  # of each channel
    n_data_sets: int  # in the file


def is_fcs(start: bytes) -> bool:
    return bool(_SIGNATURE.match(start))


def number(text: str | None, default: float) -> float:
    """Return a keyword's number, which may have a decimal comma; or the default, if it has none."""
    try:
        value = float((text or "").replace(",", "."))
    except ValueError:
        return default
    return value if math.isfinite(value) else default


def _decoded(word: str) -> str:
    """Software that edits a file may write some keywords in UTF-8, and leave others in Latin-1."""
    try:
        return word.encode("latin-1").decode()
    except UnicodeDecodeError:
        return word


def _keywords(segment: bytes) -> Keywords:
    text = segment.decode("latin-1")
    mark = re.escape(text[:1] or "/")
    # A doubled delimiter is an escape within a value, but after a name it is an empty value.
    pairs = re.finditer(f"([^{mark}]++){mark}((?:[^{mark}]++|{mark}{mark})*+)(?:{mark}|$)", text)
    words = ((pair[1], pair[2].replace(2 * text[0], text[0])) for pair in pairs)
    return {
        _decoded(name).strip().upper(): _decoded(value).strip("\0 \t\r\n") for name, value in words
    }


def _span(base: int, first: str | None, last: str | None) -> _Span | None:
    start, end = (int(number(text, 0)) for text in (first, last))
    return (base + start, base + end) if start >= HEADER else None


def _open_data_set(content: bytes, base: int) -> tuple[Keywords, list[_Span]]:
    """Return the keywords of the data set at ``base``, and where they and it say its data is."""
    header = content[base : base + HEADER].decode("latin-1")
    if len(header) < HEADER:
        raise _cut_short("it ends before its keywords")
    text, data = (_span(base, header[at : at + 8], header[at + 8 : at + 16]) for at in (10, 26))
    if text is None or not is_fcs(content[base : base + 10]):
        raise _Fault("is damaged: its header does not say where its keywords are")
    if text[1] > len(content):
        raise _cut_short("it ends among its keywords")
    # Many instruments give the byte after the end, which is then the first of the data.
    keywords = _keywords(content[text[0] : text[1] + (data is None or data[0] != text[1])])
    more = _span(base, keywords.get("$BEGINSTEXT"), keywords.get("$ENDSTEXT"))
    if more and content[more[0] : more[0] + 1] == content[text[0] : text[0] + 1]:
        keywords = _keywords(content[more[0] : more[1] + 1]) | keywords
    named = _span(base, keywords.get("$BEGINDATA"), keywords.get("$ENDDATA"))
    return keywords, [span for span in (named, data) if span]


def _starts(content: bytes) -> list[int]:
    """Return where each data set begins. One that is announced but damaged is the last."""
    starts = [0]
    for _ in range(_MOST_DATA_SETS):
        try:
            step = int(number(_open_data_set(content, starts[-1])[0].get("$NEXTDATA"), 0))
        except _Fault:
            break
        if step <= 0:
            break
        starts.append(starts[-1] + step)
    return starts


def _required(keywords: Keywords, name: str) -> int:
    if (value := number(keywords.get(name), 0)) < 1:
        raise _Fault(f"is damaged: its keyword {name} is missing, or is no positive number")
    return int(value)


def _rows(content: bytes, spans: list[_Span], total: int, width: int, name: str) -> np.ndarray:
    """Return the bytes of each event. The count of events is trusted over a segment's end."""
    start, end = min(spans, key=lambda span: abs(span[1] + 1 - span[0] - total * width) > 1)
    held, spare = divmod(max(end + 1 - start, 0), width)
    if not total:  # optional in version 2.0
        total = held
    if (present := max(len(content) - start, 0) // width) < total and (present < held or spare > 1):
        raise _cut_short(f"it should hold {total:,} events, but ends after {present:,}")
    if held < total and spare <= 1 and (held or present < total):
        warnings.warn(
            f"{name} counts {total:,} events, but has room for {held:,}. Those were read.",
            ClusteringWarning,
            stacklevel=2,
        )
        total = held
    return np.frombuffer(content[start : start + total * width], np.uint8).reshape(total, width)


def _least_first(field: np.ndarray, order: list[int]) -> np.ndarray:
    """Return a channel's bytes from the least significant up."""
    if order == sorted(order):
        return field
    if order == sorted(order, reverse=True):
        return field[:, ::-1]
    if len(order) != field.shape[1]:
        raise _Fault("is damaged: its byte order does not fit the width of its channels")
    return field[:, np.argsort(order)]


def _binary(field: np.ndarray, kind: str, top: float) -> np.ndarray:
    if kind != "I":
        return np.ascontiguousarray(field).view(f"<f{field.shape[1]}")[:, 0]
    wide = np.zeros((len(field), 8), np.uint8)
    wide[:, : field.shape[1]] = field
    # Instruments keep flags in the bits above a channel's range.
    bits = min((math.ceil(top) - 1).bit_length(), 64) if top > 1 else 64
    return wide.view("<u8")[:, 0] & np.uint64((1 << bits) - 1)


def _numerals(cells: np.ndarray | list[bytes]) -> np.ndarray:
    try:
        return np.array(cells, float)
    except ValueError:
        raise _Fault("is damaged: its events should be numerals, but are not") from None


def _delimited(content: bytes, span: _Span, total: int, count: int) -> np.ndarray:
    cells = content[span[0] : span[1] + 1].replace(b",", b" ").split()
    total = total or len(cells) // count
    if len(cells) < total * count or span[1] > len(content):
        raise _cut_short(f"it should hold {total:,} events, but ends after {len(cells) // count:,}")
    return _numerals(cells[: total * count]).reshape(total, count)


def _width(keywords: Keywords, channel: int, kind: str) -> int:
    if kind in _FLOAT_BYTES:
        return _FLOAT_BYTES[kind]
    if kind not in ("I", "A"):
        raise _Fault(f"is damaged: {kind!r} is no type of data that the standard has")
    size = _required(keywords, f"$P{channel}B")
    if kind == "I" and (size % 8 or size > 64):
        raise _Fault(f"packs its events into {size} bits, which jmcm does not read")
    return size // 8 if kind == "I" else size


def _data_set(content: bytes, wanted: int, name: str) -> DataSet:
    if not is_fcs(content[:10]):
        raise _Fault("is not an FCS file")
    if wanted > len(starts := _starts(content)):
        raise _Fault(f"has no data set {wanted}: it holds {len(starts)}")
    keywords, spans = _open_data_set(content, starts[wanted - 1])
    if keywords.get("$MODE", "L").upper() != "L":
        raise _Fault("holds histograms, and no events")
    count, total = _required(keywords, "$PAR"), max(int(number(keywords.get("$TOT"), 0)), 0)
    if count > len(keywords):
        raise _Fault(f"is damaged: it counts {count:,} channels, but does not describe them")
    if not spans and total:
        raise _Fault("is damaged: it does not say where its events are")
    channels, usual = range(1, count + 1), keywords.get("$DATATYPE", "")
    kinds = [(keywords.get(f"$P{channel}DATATYPE") or usual).upper() for channel in channels]
    if not spans:
        stored = np.empty((0, count))
    elif keywords.get("$P1B") == "*":
        stored = _delimited(content, spans[0], total, count)
    else:
        widths = [_width(keywords, *each) for each in zip(channels, kinds, strict=True)]
        rows = _rows(content, spans, total, sum(widths), name)
        order = [int(place) for place in re.findall(r"\d", keywords.get("$BYTEORD", ""))]
        if not order and set(kinds) != {"A"}:
            raise _Fault("is damaged: it does not give its byte order")
        stored = np.empty((len(rows), count), order="F")
        for column, field in enumerate(np.split(rows, np.cumsum(widths)[:-1], axis=1)):
            if kinds[column] == "A":
                stored[:, column] = _numerals(field.copy().view(f"S{widths[column]}")[:, 0])
                continue
            top = number(keywords.get(f"$P{column + 1}R"), 0)
            with np.errstate(invalid="ignore"):  # a signalling NaN
                stored[:, column] = _binary(_least_first(field, order), kinds[column], top)
    return DataSet(keywords, stored, [kind in _FLOAT_BYTES for kind in kinds], len(starts))


def read_data_set(name: str, content: bytes, wanted: int) -> DataSet:
    """Return one data set of a file, counting from 1."""
    try:
        return _data_set(content, wanted, name)
    except _Fault as fault:
        raise ValueError(f"{name} {fault}.") from None
