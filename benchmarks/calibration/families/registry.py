"""The list of families."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

Groups = tuple[list[np.ndarray], np.ndarray | None]
Family = Callable[[Generator], Groups]

FAMILIES: dict[str, tuple[Family, int]] = {}
"""Each family, and how many tasks it gives."""


def family(n_tasks: int) -> Callable[[Family], Family]:
    def register(draw: Family) -> Family:
        FAMILIES[draw.__name__] = draw, n_tasks
        return draw

    return register
