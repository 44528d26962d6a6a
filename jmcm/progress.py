"""Progress bars, for a terminal or a notebook."""

import contextlib
import importlib.util
import sys
import threading
from collections.abc import Callable, Iterator

from tqdm import tqdm

_QUIET_SECONDS = 1.5
_TICK_SECONDS = 0.5
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"

Report = Callable[[float, str], None]
"""Takes the share of some work that is done, and a note on it."""


def silent(_share: float, _note: str) -> None:
    """The report that goes nowhere."""


def _has_widgets() -> bool:
    return importlib.util.find_spec("ipywidgets") is not None


@contextlib.contextmanager
def progress_bar(task: str, total: int, show: bool) -> Iterator[tqdm]:
    """Yield a bar that appears only if the work lasts, and that ticks while a step blocks."""
    in_notebook = "ipykernel" in sys.modules
    widget = show and in_notebook and _has_widgets()
    kind = importlib.import_module("tqdm.auto").tqdm if widget else tqdm
    with kind(
        desc=f"jmcm: {task}",
        total=total,
        bar_format=_FORMAT,
        delay=_QUIET_SECONDS,
        miniters=0,
        leave=False,
        disable=not (show and (in_notebook or (sys.stderr and sys.stderr.isatty()))),
    ) as bar:
        done = threading.Event()

        def tick() -> None:
            while not done.wait(_TICK_SECONDS):
                bar.update(0)

        ticker = threading.Thread(target=tick, daemon=True)
        if not bar.disable:
            ticker.start()
        try:
            yield bar
        finally:
            done.set()
            if ticker.is_alive():
                ticker.join()


def reporter(bar: tqdm, start: float, end: float) -> Report:
    """Return a report for the work between two shares of a bar. The bar never goes back."""

    def report(share: float, note: str) -> None:
        bar.set_postfix_str(note, refresh=False)
        bar.update(max(bar.total * (start + share * (end - start)) - bar.n, 0))

    return report
