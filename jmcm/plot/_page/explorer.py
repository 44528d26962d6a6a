"""Putting the page together, and showing or writing it."""

import dataclasses
import html
import importlib.util
import json
import os
import re
from importlib import resources
from typing import Any

from numpy.typing import ArrayLike

from jmcm.estimator import MCM
from jmcm.io.atomic import replacing
from jmcm.plot._page.contents import contents


@dataclasses.dataclass(frozen=True, repr=False)
class Page:
    html: str
    path: str | os.PathLike | None

    def __repr__(self) -> str:
        where = "in its attribute html" if self.path is None else f"in {os.fspath(self.path)}"
        return f"<A page of {len(self.html) / 1e6:.1f} MB, {where}>"

    def _repr_html_(self) -> str | None:
        """A frame keeps the page's styles and scripts apart from the notebook's."""
        if self.path is not None:
            return None
        return (
            '<iframe sandbox="allow-scripts" title="A map of the clusters" '
            f'style="width:100%;height:640px;border:0" srcdoc="{html.escape(self.html)}"></iframe>'
        )


def _plotly() -> str:
    if importlib.util.find_spec("plotly") is None:
        raise ImportError("The explorer needs the plotly package: pip install plotly")
    from plotly.offline import get_plotlyjs

    return get_plotlyjs()


def explorer(
    estimator: MCM,
    X: ArrayLike | None = None,
    *,
    hover: Any = None,
    path: str | os.PathLike | None = None,
) -> Page:
    """Make a page on which to explore the map of ``X``, or of the training rows. It needs Plotly.

    ``hover`` is a text for each row, a table of them, or names of columns of ``X``. The result
    shows in a notebook, unless it is written to ``path``, as one HTML file that needs no network.
    Above 100,000 rows it holds a sample.

    Examples
    --------
    >>> import jmcm
    >>> X, y = jmcm.datasets.make_circles(random_state=0)
    >>> page = jmcm.plot.explorer(jmcm.MCM(n_clusters=3).fit(X), hover=[f"ring {c}" for c in y])
    >>> "ring 2" in page.html
    True
    """
    own = resources.files(__package__)
    parts = {
        "plotly": _plotly(),
        "script": (own / "page.js").read_text("utf-8"),
        # With no "<" in it, no text can end the element that holds it.
        "data": json.dumps(
            contents(estimator, X, hover), separators=(",", ":"), allow_nan=False
        ).replace("<", r"\u003c"),
    }
    page = re.sub(
        r"\{\{(\w+)\}\}", lambda slot: parts[slot[1]], (own / "page.html").read_text("utf-8")
    )
    if path is not None:
        with replacing(path) as temporary:
            temporary.write_text(page, "utf-8")
    return Page(page, path)
