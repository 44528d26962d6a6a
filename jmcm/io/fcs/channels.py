"""Which channels a cytometrist would cluster, and why not the others."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from jmcm.io.fcs.events import Channel


def _words(pattern: str) -> re.Pattern[str]:
    """Match whole words. A word may end in a number, and an underscore parts words."""
    return re.compile(rf"(?<![a-z0-9])(?:{pattern})\d*(?![a-z0-9])", re.IGNORECASE)


_GAP = "[-_ .]?"
_NOT_SIGNALS = {
    "time": _words(r"time(stamp)?|hdr-t|t[lm]sw"),
    "scatter": _words(
        rf"\d*[a-z]{{0,2}}[fsb]sc\d*(a|h|w|lin|log)?|^[a-z]?[fs]s|scatter|light{_GAP}loss|ev"
    ),
    "event details": _words(
        rf"(event|cell){_GAP}(length|len|num(ber)?|count|no)|^(event|center|offset|residual)"
        rf"|amplitude|^hdr|doublets?|singlets?|trigger|sort(ed)?|ratio|saturated"
        rf"|(bead|separation|mahalanobis){_GAP}dist(ance)?"
    ),
    "ids": _words(
        rf"(sample|file|cell|event|orig(inal)?|batch|well|plate|donor|patient|subject){_GAP}"
        r"(id|no|num(ber)?|index|name)|^(sample|file|batch|well|plate|id|index)"
    ),
    "earlier results": _words(
        r"(meta)?clusters?|clusterid|labels?|gates?|populations?|flowsom|phenograph|leiden|louvain"
        r"|umap|t-?sne|bh-?sne|opt-?sne|outlier_score"
    ),
}
_OF_TYPE = {
    "time": "time",
    "forward scatter": "scatter",
    "side scatter": "scatter",
    "electronic volume": "scatter",
    "index": "ids",
    "classification": "earlier results",
}
_WIDTH = re.compile(r"[-_ .](w|tof)(lin|log)?$|(?<![a-z])width", re.IGNORECASE)
_NOT_ANTIBODIES = {
    "barcodes": _words(r"barcod(e|es|ing)"),
    "beads": _words(rf"(eq{_GAP})?beads?"),
    "DNA": _words(r"intercalator|iridium|hoechst|draq|syto"),
    "viability": _words(
        rf"via(b|bility|ble)|live{_GAP}(or{_GAP})?(dead|dye)|l/d|cis{_GAP}(pt|platin)|zombie|ghost"
        r"|7-?aad|dapi|propidium|sytox|fv[ds]"
    ),
    "empty": _words(r"blank|empty|unused|none|bckg|background|environ(ment)?|^n/?a$"),
    "autofluorescence": _words(r"autofluor(escence)?|^(comp-)?af(?=(-a)?$)"),
}
# Antigens have these words too, as DNA-PK, H-2 Ld and HLA-BC do. So only a dye may go with them.
_SHORT_PURPOSES = {
    "barcodes": _words(rf"m?bc{_GAP}"),
    "beads": _words("eq"),
    "DNA": _words("dna"),
    "viability": _words(r"via|live|dead|l[-_]?d|cis|^pi"),
}
_DYE = _words(
    r"dye|stain(ing)?|content|cells?|marker|fix(able)?|dump|neg|comp|aqua|blue|violet|green|yellow"
    r"|orange|red|far|near|n?ir|uv|pe|apc|fitc|percp|cy|pac(ific)?|amcyan|texas|alexa|e?fluor"
    r"|fl|[a-z]{1,3}(?=\d{3})|[vbry]g?l?(?=\d)"
)
_ANTIGEN = re.compile(r"(?<![a-z])cd\d", re.IGNORECASE)
_PURPOSE_OF_ELEMENT = {
    "Pd": "barcodes",
    "Ir": "DNA",
    "Rh": "viability",
    **dict.fromkeys(("Ru", "Os"), "cell size"),
    **dict.fromkeys(("Ar", "Kr", "Xe", "Cs", "Ba", "Sn", "Pb"), "background"),
}
_PURPOSE_IF_UNNAMED = {"Ce140": "beads", "Pt194": "viability", "Pt195": "viability"}
_ELEMENTS = "|".join(
    [*_PURPOSE_OF_ELEMENT, "Y|Cd|In|Te|I|La|Ce|Pr|Nd|Sm|Eu|Gd|Tb|Dy|Ho|Er|Tm|Yb|Lu|Pt|Bi|BCKG"]
)
_MASS = r"(?:[89]\d|1\d\d|20\d)"
_METAL = re.compile(
    rf"(?<![A-Za-z0-9])(?:({_ELEMENTS})({_MASS})|({_MASS})({_ELEMENTS}))\)?(?:D[id])?(?![a-z0-9])"
)
_ANY_COUNTS = re.compile(r"[A-Z][a-z]?\d{2,3}\)?D[id]$")
_COMPENSATED = re.compile(r"^(?:(?:fj)?comp[-_ .]|<(?=.*>$))|>$|[-_ ]comp(?:ensated)?$", re.I)
_SIGNAL = re.compile(
    r"(?:[-_ .]+(?:a|h|area|height|int|peak|lin|log|(?:lin|log)[ah]|[ah](?:lin|log)))+$", re.I
)
_FEWEST_MARKERS = 2
_FEWEST_EVENTS = 20  # that show a channel to be constant, or to hold codes


def _isotope(channel: Channel) -> tuple[str, str]:
    found = _METAL.search(channel.name) or _METAL.search(channel.stain)
    return (found[1] or found[4], found[2] or found[3]) if found else ("", "")


def counts_ions(channels: Sequence[Channel]) -> bool:
    """Return whether these are the channels of a mass cytometer."""
    metals = sum(bool(_isotope(channel)[0]) for channel in channels)
    added = sum(_not_a_signal(channel) in ("ids", "earlier results") for channel in channels)
    return 2 * metals > len(channels) - added or any(
        channel.type == "mass" or _ANY_COUNTS.search(channel.name) for channel in channels
    )


def _not_a_signal(channel: Channel) -> str:
    if reason := _OF_TYPE.get(channel.type):
        return reason
    reason = next((why for why, form in _NOT_SIGNALS.items() if form.search(channel.name)), "")
    if not reason and (channel.feature == "width" or _WIDTH.search(channel.name)):
        return "widths"
    return reason or "scatter" * ("scatter" in channel.stain.lower())


def not_signals(channels: Sequence[Channel], values: np.ndarray) -> list[str]:
    """Say what each channel is, if it measures neither a dye nor a metal."""
    reasons = [_not_a_signal(channel) for channel in channels]
    rest = [column for column, reason in enumerate(reasons) if not reason]
    with np.errstate(invalid="ignore"):
        floats = [c for c in rest if channels[c].is_float and values[:, c].any()]
        whole = [c for c in floats if not np.any(values[:, c] % 1)]
    if len(values) >= _FEWEST_EVENTS and 2 * len(whole) < len(rest):
        for column in whole:  # among fractions, under a name that is no signal's
            name = channels[column].name
            if not (_SIGNAL.search(name) or _ANTIGEN.search(name) or _isotope(channels[column])[0]):
                reasons[column] = "ids"
    return reasons


def _label(channel: Channel, ions: bool) -> str:
    """Return what the user called a channel, which old mass cytometers keep in its name."""
    if not ions:
        return "" if channel.stain == channel.name else channel.stain
    label = _METAL.sub("", channel.stain or channel.name).strip("()_- ")
    return "" if _ANY_COUNTS.fullmatch(label) else label


def _named_purpose(label: str) -> str:
    forms, rest = list(_NOT_ANTIBODIES.items()), _SIGNAL.sub("", label)
    for form in (*_SHORT_PURPOSES.values(), _DYE):
        rest = form.sub(" ", rest)
    if _ANTIGEN.search(label) or not re.search("[a-z]", rest, re.I):
        forms += _SHORT_PURPOSES.items()
    return next((why for why, form in forms if form.search(label)), "")


def _purpose(channel: Channel, ions: bool) -> str:
    """Say what a signal is for, if it is no antibody."""
    label, (element, mass) = _label(channel, ions), _isotope(channel) if ions else ("", "")
    named = _named_purpose(label or channel.name)
    if _ANTIGEN.search(label):  # A dump channel has antibodies too, and CD45 carries barcodes.
        return "barcodes" * (named == "barcodes" or (element == "Pd" and "45" in label))
    unnamed = "" if label else _PURPOSE_IF_UNNAMED.get(element + mass, "")
    return named or _PURPOSE_OF_ELEMENT.get(element, unnamed)


def _detector(channel: Channel) -> str:
    return _SIGNAL.sub("", _COMPENSATED.sub("", channel.name)).lower()


def _with_detectors_stains(channels: Sequence[Channel]) -> list[Channel]:
    """A stain may be named on only one of its detector's signals."""
    stains = {_detector(each): each.stain for each in channels if _label(each, False)} | {"": ""}
    return [
        each if _label(each, False) else each._replace(stain=stains.get(_detector(each), ""))
        for each in channels
    ]


def _second_signals(
    channels: Sequence[Channel], columns: list[int], spilled: Collection[int]
) -> list[int]:
    """Return all but the best signal of each detector: compensated, stained, logarithmic, area."""

    def merit(column: int) -> tuple[bool, ...]:
        channel = channels[column]
        signal = _SIGNAL.search(_COMPENSATED.sub("", channel.name))
        kind = signal[0].lower() if signal else ""
        height = channel.feature == "height" or "h" in kind or "peak" in kind
        marked, stained = bool(_COMPENSATED.search(channel.name)), bool(_label(channel, False))
        logarithmic = channel.log_floor > 0 or "log" in kind
        return marked, column in spilled, stained, logarithmic, not height

    best: dict[str, int] = {}
    for column in sorted(columns, key=merit, reverse=True):
        best.setdefault(_detector(channels[column]) or str(column), column)
    return [column for column in columns if column not in best.values()]


def reasons_to_leave_out(
    channels: Sequence[Channel], values: np.ndarray, spilled: Collection[int]
) -> list[str]:
    """Say why each channel is no marker; of a marker, nothing. ``values`` are some events."""
    reasons, ions = not_signals(channels, values), counts_ions(channels)

    def left() -> list[int]:
        return [column for column, reason in enumerate(reasons) if not reason]

    def leave_out(found: dict[int, str], fewest: int = 0) -> None:
        if len(left()) - len(found) >= fewest:
            for column, reason in found.items():
                reasons[column] = reason

    if any(channel.type == "unmixed fluorescence" for channel in channels):
        raw = [column for column in left() if channels[column].type == "raw fluorescence"]
        leave_out(dict.fromkeys(raw, "detectors before unmixing"))
    if len(values) >= _FEWEST_EVENTS:
        leave_out({c: "empty" for c in left() if not np.any(np.abs(np.diff(values[:, c])) > 0)}, 1)
    seconds = _second_signals(channels, left(), spilled)
    leave_out(dict.fromkeys(seconds, "further signals of a detector"))
    channels = _with_detectors_stains(channels)
    # In an assay of viability or of DNA, those are the markers.
    leave_out({c: why for c in left() if (why := _purpose(channels[c], ions))}, _FEWEST_MARKERS)
    # On a flow cytometer, people name the stains only if they care to.
    unnamed = [column for column in left() if not _label(channels[column], ions)]
    fewest = max(_FEWEST_MARKERS, 0 if ions else len(unnamed) + 1)
    leave_out(dict.fromkeys(unnamed, "no stain named"), fewest)
    return reasons
