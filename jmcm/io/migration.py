"""Older formats, brought up to the current one."""

from typing import Any

import numpy as np

from jmcm.hierarchy.forest import separation
from jmcm.hierarchy.losses import LossTable

_RENAMED = {"bandwidth_unit": "working_length", "summary/unit_weight": "summary/row_weight"}
_CERTAINTY_OF_VERSION_2 = 0.9


def current_name(member: str, version: int) -> str:
    member = member.replace("mass/", "losses/") if version == 1 else member
    return _RENAMED.get(member, member) if version <= 2 else member


def reading(header: dict[str, Any]) -> Any:
    """An older model says nothing of its input, and expects FCS files as they were read then."""
    return {"as_version_2": True} if header["format_version"] <= 2 else header.get("reading", {})


def up_to_date(arrays: dict[str, np.ndarray], version: int) -> dict[str, np.ndarray]:
    for older, convert in ((1, _from_version_1), (2, _from_version_2), (3, _from_version_3)):
        arrays = convert(arrays) if version <= older else arrays
    return arrays


def _from_version_3(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Its tree has no probabilities, so every resolution still goes by its separations."""
    unknown = np.full(len(arrays["tree/loss"]), np.nan)
    return arrays | {"tree/probability": unknown, "n_earlier_rows": np.array(0)}


def _from_version_2(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Keep its rule for labels, under which a row meets every component, and pool its losses."""
    arrays = dict(arrays)
    levels, weight, excess = (arrays[f"losses/{name}"] for name in ("levels", "weight", "excess"))
    if not (np.isfinite(excess).all() and np.all(weight >= 0)):
        raise ValueError("losses/weight or losses/excess is negative or not finite")
    cells = np.flatnonzero(weight)
    heights = excess + weight * np.append(0, levels)
    table = LossTable.of_cells(levels, (cells, weight.ravel()[cells], heights.ravel()[cells]))
    del arrays["losses/weight"], arrays["losses/excess"]
    local = "mixture/whiteners" in arrays
    return arrays | {
        "losses/modes": table.modes,
        "losses/weights": table.weights,
        "losses/heights": table.heights,
        "neighbours": np.empty((len(arrays["component_modes"]), 0), int),
        "certainty": np.array(_CERTAINTY_OF_VERSION_2 if local else 1.0),
        "tree/void": np.zeros_like(arrays["tree/loss"]),
        "noise_weights": np.full(len(weight), np.nan),
    }


def _from_version_1(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Add what version 1 lacked. Its mixture is the paper's, so every answer stays as it was."""
    arrays = dict(arrays)
    row_weight, nan = arrays["summary/row_weight"], np.full(1, np.nan)
    counts = arrays["tree/size"] / row_weight
    return arrays | {
        "frame/warp/period": np.zeros_like(arrays["frame/offset"]),
        "summary/counts": arrays["summary/weights"] / row_weight,
        "summary/rounding_variance": arrays["summary/rounding_variance"]
        + arrays["summary/cell_variance"],
        "graph/mode_kinks": np.zeros(len(arrays["graph/modes"]), bool),
        "graph/saddle_kinks": np.zeros_like(arrays["graph/bridged"]),
        "tree/overlap": np.zeros_like(counts),
        "tree/n_observations": counts,
        "tree/separation": separation(counts, counts, arrays["tree/prominence"], 0 * counts),
        "support/n_clusters": arrays["n_clusters"].reshape(1),
        "support/support": np.ones(1),
        "support/drop": nan,
        "support/agreement": nan,
        "path/shared": np.ones_like(arrays["path/chosen"]),
        "background/log_density": np.array(-np.inf),
        "background/foreground_weights": np.exp(arrays["mixture/log_weights"]),
        "row_log_density": np.empty(0, np.float32),
    }
