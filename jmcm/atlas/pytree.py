"""The map as a pytree."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jmcm._types import Point, record
from jmcm.atlas.charts import Atlas
from jmcm.density.neighbourhoods import Density
from jmcm.fitted import Fitted
from jmcm.model import Model


@record
class Map:
    """``MCM.map_``: call it on one row ``(D,)`` or a batch ``(..., D)`` for places in the plane.

    It works under ``jit``, ``vmap`` and ``grad``, as a ``Model`` does. Its fields are internal.

    Examples
    --------
    >>> import jax, jmcm
    >>> X, _ = jmcm.datasets.make_circles(random_state=0)
    >>> jax.jacobian(jmcm.MCM(n_clusters=3).fit(X).map_)(X[0]).shape
    (2, 2)
    """

    model: Model
    atlas: Atlas | None  # None if the data is its own map

    @classmethod
    def of(cls, fitted: Fitted, model: Model) -> "Map":
        if fitted.charts is None:
            return cls(model, None)
        mixture, slots = fitted.mixture.scaled().as_local(), len(model.mixture.centres)
        return cls(model, jax.tree.map(np.asarray, Atlas.of(mixture, fitted.charts, slots)))

    def __call__(self, X: ArrayLike) -> Float[Array, "*n 2"]:
        if self.atlas is not None:
            return self.model._each_row(X, _place, self.atlas)
        rows = self.model._checked(X).astype(float)
        return jnp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, 2 - rows.shape[-1])])


def _place(_model: Model, density: Density, _row: Array, point: Point, atlas: Atlas) -> Array:
    return atlas(density, point)
