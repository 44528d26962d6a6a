"""What the arrays of a saved model must be. Shapes are checked before any is read."""

from collections.abc import Mapping

import numpy as np
from scipy.special import logsumexp

from jmcm.coordinates.reduction import MOST_AXES
from jmcm.density.neighbourhoods import NEIGHBOURS
from jmcm.labels.basins import MOST_MIXTURE_MODES
from jmcm.rows.validation import MOST_DIMENSIONS

# Each member's kind (float, integer, boolean or text) and the names of its axes.
_MEMBERS = {
    "embedding/reduction/by_direction embedding/reduction/length": "f",
    "embedding/reduction/mean embedding/reduction/used": "f columns",
    "embedding/reduction/basis": "f columns p",
    "embedding/reduction/variances": "f p",
    "embedding/climb/anchors/keys": "f p anchors",
    "embedding/climb/anchors/chance summary/spread": "f",
    "embedding/climb/values": "f anchors D",
    "embedding/climb/lengths": "f anchors two",
    "embedding/climb/axes": "f p D",
    "embedding/climb/centre": "f D",
    "remoteness/median remoteness/deviation": "f",
    "remoteness/slopes": "f D",
    "frame/warp/origin frame/warp/knee frame/warp/bent frame/warp/period": "f D",
    "frame/offset frame/measured": "f D",
    "frame/forward": "f D d",
    "frame/backward": "f d D",
    "frame/log_jacobian working_length step_size weight_at_search noise_threshold": "f",
    "summary/row_weight background/log_density certainty": "f",
    "summary/points": "f points d",
    "summary/weights summary/counts": "f points",
    "summary/rounding_variance summary/cell_variance mixture/scales mixture/periods": "f d",
    "mixture/centres": "f l d",
    "mixture/log_weights background/foreground_weights": "f l",
    "mixture/whiteners": "f l d d",
    "component_modes": "i l",
    "graph/modes": "f m d",
    "graph/mode_log_density": "f m",
    "graph/mode_kinks": "b m",
    "graph/saddles": "f s d",
    "graph/saddle_log_density": "f s",
    "graph/adjacency": "i s two",
    "graph/bridged graph/saddle_kinks": "b s",
    "graph/complete": "b",
    "tree/order": "i m",
    "tree/parent tree/saddle tree/n_saddles": "i splits",
    "tree/loss tree/size tree/prominence tree/z": "f splits",
    "tree/overlap tree/separation tree/n_observations tree/void tree/probability": "f splits",
    "tree/n_occupied tree/n_large n_clusters": "i",
    "losses/levels": "f levels",
    "losses/modes": "i pools",
    "losses/weights losses/heights": "f pools",
    "losses/weight losses/excess": "f m bins",  # before version 3
    "neighbours": "i l near",
    "noise_weights": "f m",
    "support/n_clusters": "i supported",
    "support/support support/drop support/agreement": "f supported",
    "path/bandwidth path/log_likelihood path/aicc path/n_modes": "f tried",
    "path/n_components": "i tried",
    "path/converged path/chosen path/shared": "b tried",
    "row_modes": "i n",
    "row_log_density": "f scored",
    "originals/rows": "f originals given",
    "originals/weights": "f originals",
    "originals/modes": "i originals",
    "sampling/pairs": "i two sharing",
    "sampling/overlap": "f sharing",
    "sampling/observation_weights sampling/foreground unedited/peaks": "f m",
    "sampling/observation_weight": "f",
    "sampling/shows_voids unedited/converged": "b",
    "row_points": "f n d",
    "row_weights": "f n",
    "n_earlier_rows": "i",
    "densest/positions densest/modes": "i densest",
    "densest/places": "f densest placed",
    "densest/log_density": "f densest",
    "waiting/scores": "f waiting placed",
    "waiting/weights": "f waiting",
    "roster/numbers": "i m",
    "roster/names": "t numbers",
    "roster/edited": "b numbers",
    "changes/numbers": "i earlier",
    "changes/sizes": "f earlier",
    "changes/origins": "i two origins",
    "charts": "f l two terms",
}
SCHEMA = {name: form.split() for names, form in _MEMBERS.items() for name in names.split()}
_MOST = {
    "d": MOST_DIMENSIONS,
    "p": MOST_AXES,
    "anchors": 1 << 16,
    "l": MOST_MIXTURE_MODES,
    "m": MOST_MIXTURE_MODES,
    "s": 1 << 20,
    "points": 1 << 22,
    "near": NEIGHBOURS,
    "levels": 3 * MOST_MIXTURE_MODES,
    "supported": MOST_MIXTURE_MODES,
    "tried": 1024,
}
_MAY_BE_EMPTY = (
    "s",
    "splits",
    "levels",
    "scored",
    "near",
    "originals",
    "sharing",
    "densest",
    "origins",
)
_MAY_BE_INFINITE = ("noise_threshold", "background/log_density", "path/aicc", "row_log_density")
_MAY_BE_NAN = (
    *("path/n_modes", "support/drop", "support/agreement"),
    *("noise_weights", "tree/probability"),
)
_POSITIVE = (
    *("frame/warp/knee", "working_length", "step_size", "noise_threshold", "mixture/scales"),
    *("summary/weights", "summary/counts", "summary/row_weight", "remoteness/deviation"),
    *("embedding/reduction/length", "embedding/reduction/variances"),
)
_NOT_NEGATIVE = (
    *("frame/warp/period", "mixture/periods", "summary/rounding_variance", "losses/weights"),
    *("background/foreground_weights", "tree/loss", "tree/size", "originals/weights"),
    *("sampling/overlap", "sampling/observation_weights", "sampling/foreground"),
    *("row_weights", "n_earlier_rows", "densest/positions", "waiting/weights", "changes/sizes"),
)


def _require(holds: bool | np.bool_, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def check_shapes(forms: Mapping[str, tuple[tuple[int, ...], np.dtype]]) -> None:
    """Refuse members whose types are wrong, or whose shapes disagree or are too large."""
    sizes = {"two": 2}
    for name, (shape, dtype) in forms.items():
        kind, *axes = SCHEMA[name]
        _require(
            dtype.kind in {"f": "fiu", "i": "iu", "b": "b", "t": "U"}[kind], f"{name} holds {dtype}"
        )
        _require(len(shape) == len(axes), f"{name} has the shape {shape}")
        for axis, size in zip(axes, shape, strict=True):
            fits = (size > 0 or axis in _MAY_BE_EMPTY) and size <= _MOST.get(axis, size)
            _require(fits, f"{name} has the shape {shape}, which is past a limit")
            agrees = sizes.setdefault(axis, size) == size
            _require(agrees, f"{name} has the shape {shape}, which disagrees with the others")
    if "anchors" in sizes or "summary/spread" in forms:
        climbs = "summary/spread" in forms and sizes["points"] <= sizes.get("anchors", 0)
        _require(climbs, "the anchors do not fit the summary")
    else:
        _require("waiting" not in sizes, "rows wait to be anchors, but there are none")
        _require(sizes.get("p") in (None, sizes["D"]), "the embedding does not fit the frame")
    given = sizes.get("columns", sizes["D"])
    _require(sizes.get("given", given) == given, "the original rows do not fit the columns")
    placed = sizes["p"] + 1 if "anchors" in sizes else sizes["d"]
    _require(
        sizes.get("placed", placed) == placed, "the rows that were kept do not fit the coordinates"
    )
    _require(sizes.get("terms") in (None, sizes["d"] + 1), "the charts do not fit the coordinates")
    _require(sizes["splits"] == sizes["m"] - 1, "the tree does not fit the modes")
    _require(sizes.get("bins") in (None, sizes["levels"] + 1), "the losses do not fit their levels")
    _require(sizes.get("near", 0) in (0, NEIGHBOURS), "the neighbourhoods are of the wrong size")
    _require(sizes.get("scored", 0) in (0, sizes["n"]), "row_log_density does not fit row_modes")


def check_values(arrays: Mapping[str, np.ndarray]) -> None:
    """Refuse values that no fit could have written."""
    for name, array in arrays.items():
        if array.dtype.kind == "U":
            continue
        allowed = (
            np.isinf(array) if name in _MAY_BE_INFINITE else np.isnan(array) & (name in _MAY_BE_NAN)
        )
        _require(np.all(np.isfinite(array) | allowed), f"{name} is not finite")
        _require(name not in _POSITIVE or np.all(array > 0), f"{name} is not positive")
        _require(name not in _NOT_NEGATIVE or np.all(array >= 0), f"{name} is negative")
    m, parents = len(arrays["graph/modes"]), arrays["tree/parent"]
    last_number = len(arrays["roster/names"]) - 1 if "roster/names" in arrays else -1
    for name, low, high in (
        ("sampling/pairs", 0, m - 1),
        ("densest/modes", 0, m - 1),
        ("roster/numbers", np.where(np.arange(m) < arrays["n_clusters"], 0, -1), last_number),
        ("changes/numbers", 0, last_number),
        ("changes/origins", 0, last_number),
        ("component_modes", 0, m - 1),
        ("row_modes", -1, m - 1),
        ("originals/modes", -1, m - 1),
        ("graph/adjacency", 0, m - 1),
        ("tree/order", np.arange(m), np.arange(m)),
        ("tree/parent", 0, np.arange(m - 1)),
        ("tree/saddle", 0, len(arrays["graph/saddles"]) - 1),
        ("tree/n_occupied", 1, m),
        ("tree/n_large", 1, arrays["tree/n_occupied"]),
        ("n_clusters", 1, arrays["tree/n_occupied"]),
        ("support/n_clusters", 1, m),
        ("step_size", 0, 1),
        ("certainty", 0, 1),
        ("losses/modes", 0, m - 1),
        ("neighbours", 0, len(arrays["component_modes"]) - 1),
    ):
        if (values := arrays.get(name)) is not None:
            _require(np.all((low <= values) & (values <= high)), f"{name} is out of range")
    if (numbers := arrays.get("roster/numbers")) is not None:
        _require(np.bincount(numbers[numbers >= 0]).max() == 1, "two clusters have one number")
        standing = np.isin(arrays.get("changes/origins", [[]])[0], numbers[: arrays["n_clusters"]])
        _require(standing.all(), "changes/origins names a cluster that is not there")
    _require(
        not np.any(np.abs(arrays["tree/probability"] - 0.5) > 0.5), "a probability is out of range"
    )
    _require(abs(logsumexp(arrays["mixture/log_weights"])) < 1e-2, "the weights do not sum to one")
    if "mixture/whiteners" in arrays:
        diagonals = np.diagonal(arrays["mixture/whiteners"], axis1=1, axis2=2)
        _require(np.all(diagonals > 0), "a covariance is singular")
    _require(arrays["path/chosen"].sum() == 1, "path/chosen does not name one mixture")
    levels = arrays["graph/saddle_log_density"][arrays["tree/saddle"]]
    known = np.isin(np.maximum(levels, -1e30), arrays["losses/levels"])
    _require(known.all(), "the tree's saddles are not among the levels of its losses")
    round_trip = np.diag(arrays["frame/backward"] @ arrays["frame/forward"])
    inverse = np.allclose(round_trip, 1, atol=1e-3) or (m == 1 and not round_trip.any())
    _require(inverse, "frame/forward and frame/backward are not inverses")

    # Replay the merges: each saddle must lie between the two clusters that it joins.
    clusters = np.arange(m)
    for child in range(m - 1, 0, -1):
        sides = clusters[arrays["graph/adjacency"][arrays["tree/saddle"][child - 1]]]
        _require(set(sides) == {child, parents[child - 1]}, "the tree does not follow its saddles")
        clusters[clusters == child] = parents[child - 1]
