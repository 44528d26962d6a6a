"""How good a fitted mixture is. These few sums run in NumPy or in JAX, as their arguments do."""

from typing import Any

from jaxtyping import Bool, Float

from jmcm._types import AnyArray, record
from jmcm.core.em import Options, Step, prior_rows
from jmcm.core.tiles import WeightedPoints
from jmcm.density.local import CANCELLATION
from jmcm.summary.summary import HEAVIEST_OBSERVATION

# Of the penalty: curves need finer tiling than a good estimate of their density does.
_REMITTED_IN_THE_PLANE = 0.36


@record
class Criteria:
    """Each figure is in nats a row."""

    log_likelihood: Float[AnyArray, ""]
    penalty: Float[AnyArray, ""]  # AICc's
    penalised: Float[AnyArray, ""]  # with heavy rows capped, or a spike would pay for anything
    merit: Float[AnyArray, ""]  # by which a size is chosen
    converged: Bool[AnyArray, ""]
    resolved: Bool[AnyArray, ""]  # whether every group is much wider than the blur of monomials


def hidden_costs(points: WeightedPoints, whiteners: Any) -> Any:
    """Return what a row of each component would lose if it were spread over its rounding."""
    variances = points.hidden_variance.reshape(*[1] * (whiteners.ndim - 1), -1)
    return 0.5 * (whiteners**2 * variances).sum(axis=(-2, -1))


def prices(points: WeightedPoints, shares: Any, each: Any, options: Options) -> Any:
    """Return Akaike's estimate of how far each component flatters the mean log-likelihood.

    A parameter costs the weight of one observation of its component, which is in ``each``. A
    shrunk shape counts as the share of it that the component's own rows decide.
    """
    xp, d = shares.__array_namespace__(), points.axes.sum()
    of_shape = d - 1 + options.off_diagonal * d * (d - 1) / 2
    own = shares / xp.maximum(shares + prior_rows(d) * each, 1e-30)
    of_spread = xp.where(
        options.tied, (1 + of_shape) / xp.maximum((shares > 0).sum(), 1), 1 + of_shape * own
    )
    return (d + 1 + of_spread) * xp.minimum(each, HEAVIEST_OBSERVATION / points.n_counted)


def criteria(points: WeightedPoints, last: Step, options: Options) -> Criteria:
    mixture, moments, d = last.mixture, last.moments, points.axes.sum()
    xp = mixture.centres.__array_namespace__()
    shares, live = xp.exp(mixture.log_weights), xp.isfinite(mixture.log_weights)
    price = (prices(points, shares, moments.observation_weights, options) * live).sum()
    room = points.n_counted - live.sum() - 1
    penalty = price * points.n_counted / xp.maximum(room, 1e-9)
    cost = (shares * hidden_costs(points, mixture.whiteners)).sum()
    penalised = xp.where(room > 0, last.capped - cost - penalty, -xp.inf)

    blur = CANCELLATION * xp.finfo(moments.mass.dtype).eps * (moments.means**2).sum(axis=1)
    variances = xp.linalg.trace(moments.covariances) + points.hidden_variance.sum()
    blurred = (moments.mass > 3 * moments.observation_weights) & (variances < 10 * d * blur)
    return Criteria(
        log_likelihood=last.log_likelihoods.sum() - cost,
        penalty=penalty,
        penalised=penalised,
        merit=penalised + _REMITTED_IN_THE_PLANE * penalty * (d == 2),
        converged=last.gain < options.settled * d,
        resolved=xp.isfinite(last.capped) & ~blurred.any(),
    )
