"""Where a point lies on the map: ``y(x) = Σ_j r_j(x) (c_j + A_j (x − μ_j))`` (Brand 2003).

A saved model holds only ``c`` and ``A``, so the constants here are part of its format.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jmcm._types import AnyArray, Point, record
from jmcm.density.local import LocalMixture
from jmcm.density.neighbourhoods import Density
from jmcm.device.extremes import greatest_positions
from jmcm.device.padding import pad
from jmcm.periodic import wrapped

_BLENDED = 4  # components
_REACH = 3  # radii, at which a gap levels off, so that an outlier stays on the map

Terms = tuple[Int[AnyArray, "*n blended"], Float[AnyArray, "*n blended d+1"]]
"""A point's likeliest components; and its gap from each, then a one, times that one's share."""


def radii_of(mixture: LocalMixture) -> Float[np.ndarray, " l"]:
    return np.linalg.norm(mixture.widths, axis=1)


def blend(charts: Float[AnyArray, "l two d+1"], terms: Terms) -> Float[Array, "*n two"]:
    return jnp.sum(jnp.asarray(charts)[terms[0]] * terms[1][..., None, :], axis=(-3, -1))


@record
class Atlas:
    """A chart for each component of a mixture, which takes gaps from its centre in its radii."""

    centres: Float[AnyArray, "l d"]
    radii: Float[AnyArray, " l"]
    periods: Float[AnyArray, " d"] | None
    charts: Float[AnyArray, "l two d+1"] | None

    @classmethod
    def of(cls, mixture: LocalMixture, charts: np.ndarray | None, slots: int) -> "Atlas":
        centres, radii = pad(mixture.centres, slots), pad(radii_of(mixture), slots)
        return cls(centres, radii, mixture.periods, None if charts is None else pad(charts, slots))

    def terms(self, density: Density, x: Point) -> Terms:
        home = density.home_of(x)
        joint = density.around(home).log_joint(x)
        logs = jax.lax.stop_gradient(joint)
        best = greatest_positions(logs, _BLENDED + 1, logs.max())
        odds = jnp.exp(joint[best] - logs.max())
        # A share falls to zero as its component is overtaken, so the map has no jumps.
        shares = jax.nn.relu(odds[:-1] - odds[-1]) + 1e-9 * odds[:-1]
        chosen = density.of_members(jnp.arange(len(self.radii)), home)[best[:-1]]
        gaps = wrapped(x[None] - jnp.asarray(self.centres)[chosen], self.periods)
        reach = jnp.asarray(self.radii)[chosen] ** 2 + jnp.sum(gaps**2, axis=1) / _REACH**2
        terms = jnp.column_stack([gaps * jax.lax.rsqrt(reach)[:, None], jnp.ones_like(reach)])
        return chosen, terms * (shares / shares.sum())[:, None]

    def __call__(self, density: Density, x: Point) -> Float[Array, " two"]:
        assert self.charts is not None
        return blend(self.charts, self.terms(density, x))
