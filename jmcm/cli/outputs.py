"""The files that a command writes: all of them, or none."""

import contextlib
import functools
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path

from jmcm.cli.interrupts import finish_regardless, undo_at_interrupt
from jmcm.io.atomic import replacing
from jmcm.io.tabular import writing
from jmcm.io.tabular.wrapping import require

PICTURES = ("dendrogram", "landscape", "losses", "bandwidth_path", "heatmap", "scatter", "map")


@contextlib.contextmanager
def staged_outputs(arguments: Namespace, inputs: Sequence[str]) -> Iterator[dict[str, Path]]:
    """Check every output before the work starts, and put them in place only if it all succeeds."""
    given = vars(arguments)
    paths = {
        "model": given.get("save"),  # The first is put in place last, once the others are.
        "table": given.get("output"),
        "merges": given.get("merge_table"),
        "counts": given.get("counts"),
        "report": given.get("report"),
    }
    targets = {role: Path(path) for role, path in paths.items() if path not in (None, "-")}
    for role in targets.keys() - {"model", "report"}:
        writing.check_format(targets[role], of_rows=role == "table")
    if paths["report"] is not None:
        if Path(paths["report"]).suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"Cannot write the report to {paths['report']!r}: use .html.")
        require("plotly", "--report")
    folder = Path(given["plots"]) if given.get("plots") else None
    if folder is not None:
        wanted = [name for name in PICTURES if name != "map" or given.get("map")]
        targets |= {name: folder / f"{name}.png" for name in wanted}
    taken = [Path(name).resolve() for name in inputs if name != "-"]
    for target in targets.values():
        if target.resolve() in taken:
            raise ValueError(f"{target} is already an input or an output. Choose another name.")
        taken.append(target.resolve())
    with contextlib.ExitStack() as stack:
        for missing in () if folder is None else reversed([folder, *folder.parents]):
            if not missing.is_dir():
                undo_at_interrupt(missing.rmdir)
                missing.mkdir()
                stack.callback(_remove_if_empty, missing)
        staged = {role: stack.enter_context(replacing(path)) for role, path in targets.items()}
        for role, path in staged.items():
            if path != targets[role]:  # A pipe or a device is written in place.
                undo_at_interrupt(functools.partial(_remove_with_its_drafts, path))
        yield staged
        finish_regardless()


def _remove_with_its_drafts(staged: Path) -> None:
    """A saved model is staged once more, under a name that ends in this one."""
    for path in staged.parent.iterdir():
        if path.name.endswith(staged.name):
            path.unlink()


def _remove_if_empty(folder: Path) -> None:
    if not any(folder.iterdir()):
        folder.rmdir()
