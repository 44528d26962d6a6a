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
    "barcodes": _words(rf"m?bc{_GAP}|barcod(e|es|ing)"),
    "beads": _words(rf"(eq{_GAP})?beads?|eq"),
    "DNA": _words(r"dna|intercalator|iridium|hoechst|draq|syto"),
    "viability": _words(
        rf"via(b|bility|ble)?|live{_GAP}dead|live|dead|l[-/_]?d|cis{_GAP}(pt|platin)?|zombie|ghost"
        r"|7-?aad|dapi|^pi|propidium|sytox|fv[ds]"
    ),
    "empty": _words(r"blank|empty|unused|none|bckg|background|environ(ment)?|^n/?a$"),
    "autofluorescence": _words(r"autofluor(escence)?|^(comp-)?af(?=(-a)?$)"),
}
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
    return 2 * metals > len(channels) or any(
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


def _purpose(channel: Channel, ions: bool) -> str:
    """Say what a signal is for, if it is no antibody."""
    label, (element, mass) = _label(channel, ions), _isotope(channel) if ions else ("", "")
    named = next((why for why, f in _NOT_ANTIBODIES.items() if f.search(label or channel.name)), "")
    if _ANTIGEN.search(label):  # A dump channel has antibodies too, and CD45 carries barcodes.
        return "barcodes" * (named == "barcodes" or (element == "Pd" and "45" in label))
    unnamed = "" if label else _PURPOSE_IF_UNNAMED.get(element + mass, "")
    return named or _PURPOSE_OF_ELEMENT.get(element, unnamed)


def _second_signals(
    channels: Sequence[Channel], columns: list[int], spilled: Collection[int]
) -> list[int]:
    """Return all but the best signal of each detector: compensated, logarithmic, and an area."""

    def merit(column: int) -> tuple[bool, ...]:
        channel = channels[column]
        signal = _SIGNAL.search(_COMPENSATED.sub("", channel.name))
        kind = signal[0].lower() if signal else ""
        height = channel.feature == "height" or "h" in kind or "peak" in kind
        marked = bool(_COMPENSATED.search(channel.name))
        return marked, column in spilled, channel.log_floor > 0 or "log" in kind, not height

    best: dict[str, int] = {}
    for column in sorted(columns, key=merit, reverse=True):
        detector = _SIGNAL.sub("", _COMPENSATED.sub("", channels[column].name)).lower()
        best.setdefault(detector or str(column), column)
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
    # In an assay of viability or of DNA, those are the markers.
    leave_out({c: why for c in left() if (why := _purpose(channels[c], ions))}, _FEWEST_MARKERS)
    # On a flow cytometer, people name the stains only if they care to.
    unnamed = [column for column in left() if not _label(channels[column], ions)]
    fewest = max(_FEWEST_MARKERS, 0 if ions else len(unnamed) + 1)
    leave_out(dict.fromkeys(unnamed, "no stain named"), fewest)
    return reasons
