"""Learning the charts: each point is drawn to its neighbours, and pushed from strangers."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jmcm._types import Points, PyTree
from jmcm.atlas.charts import Atlas, Terms, blend, radii_of
from jmcm.atlas.placing import Places
from jmcm.density.local import LocalMixture
from jmcm.device.lanes import map_lanes
from jmcm.device.padding import capacity, pad, row_capacity
from jmcm.device.plan import Plan, effort_for
from jmcm.device.programs import launch
from jmcm.labels.labeller import Labeller
from jmcm.morse.space import Space

_STEPS = 600
_BATCHES = 12  # at most, in a pass over the points
_FEWEST_PAIRS = 256  # in a batch
_RATE, _SLOPE_RATE = 0.5, 0.125  # of Adam
_NEIGHBOURS = 64
_STRANGERS = 32
_HOLD = 0.3  # the pull of a row's earlier place, against that of a neighbour
_FEWEST_POINTS = 4  # for a component

Landmarks = tuple[Points, Places]
"""Points in working coordinates, and where an earlier map had them."""


def terms_kernel(shared: PyTree, block: PyTree, plan: Plan) -> Terms:
    atlas, density = shared
    return map_lanes(lambda x: atlas.terms(density, x), block[0], plan)


def _terms_of(points: Points, labeller: Labeller) -> Terms:
    engine, placed = labeller.engine, labeller.placed
    density, cost = placed.for_many_rows
    shared = engine.share(Atlas.of(placed.local, None, placed.slots)), density
    return engine.map_rows(terms_kernel, shared, points, cost)


def _lessons(labeller: Labeller, rng: np.random.Generator) -> Points:
    """Return the summary's points, whatever their weights, and draws for the rows that it skipped.

    Without those, a rare group's neighbours would be other groups, which would draw it in.
    """
    fitted, mixture = labeller.fitted, labeller.placed.local
    points = fitted.summary.points / fitted.mixture.scales
    held = np.bincount(_terms_of(points, labeller)[0][:, 0], minlength=len(mixture.centres))
    n_rows = np.exp(mixture.log_weights) * fitted.summary.n_rows
    most = min(_NEIGHBOURS, len(points) // len(held))
    wanted = np.maximum(np.minimum(n_rows, most).astype(int), _FEWEST_POINTS)
    owners = np.repeat(np.arange(len(held)), np.maximum(wanted - held, 0))
    noise = rng.normal(size=(len(owners), points.shape[1], 1))
    gaps = np.linalg.solve(np.tril(mixture.whiteners[owners]), noise)[..., 0]
    return np.vstack([points, mixture.centres[owners] + gaps])


def _nearest(among: Points, points: Points | None, count: int) -> Int[np.ndarray, "n count"]:
    from sklearn.neighbors import NearestNeighbors  # slow to import

    search = NearestNeighbors(n_neighbors=count).fit(among)
    return search.kneighbors(points, return_distance=False)


def _pairs(points: Points, size: int, rng: np.random.Generator) -> Int[np.ndarray, "steps 2 size"]:
    """Draw points, each with a neighbour whose rank is log-uniform, so that no one scale rules."""
    count = min(_NEIGHBOURS, len(points) - 1)
    rows = rng.integers(len(points), size=(_STEPS, size))
    ranks = ((count + 1) ** rng.random(rows.shape)).astype(int) - 1
    return np.stack([rows, _nearest(points, None, count)[rows, ranks]], axis=1)


def _principal_charts(mixture: LocalMixture, points: Points) -> np.ndarray:
    """Start every chart as the plane of the two principal axes."""
    mean = points.mean(axis=0)
    variances, axes = np.linalg.eigh((points - mean).T @ (points - mean) / len(points))
    axes = np.pad(axes, [(0, 0), (1, 0)])[:, :-3:-1] / np.sqrt(variances[-1] + 1e-300)
    origins = (mixture.centres - mean) @ axes
    return np.dstack([axes.T * radii_of(mixture)[:, None, None], origins])


def _loss(charts: Array, terms: Terms, pairs: Array, earlier: PyTree) -> Array:
    """Return the contrastive loss under t-SNE's kernel, and any pull of ``earlier`` places."""

    def likeness(first: Array, second: Array) -> Array:
        return 1 / (1 + (first[0] - second[0]) ** 2 + (first[1] - second[1]) ** 2)

    places = blend(charts, jax.tree.map(lambda leaf: leaf[pairs.ravel()], terms))
    own, near = places.T.reshape(2, 2, -1, _STRANGERS).swapaxes(0, 1)
    strangers = likeness(own[..., None], jnp.roll(near, 1, axis=1)[:, :, None]).sum(axis=-1)
    loss = jnp.log1p(strangers / likeness(own, near)).mean()
    if earlier is None:
        return loss
    their_terms, were = earlier
    return loss - _HOLD * jnp.log(likeness(blend(charts, their_terms).T, were.T)).mean()


def _train(start: Array, terms: Terms, landmarks: PyTree, batches: PyTree) -> Array:
    import optax  # slow to import

    optimiser = optax.adam(optax.cosine_decay_schedule(1.0, _STEPS))
    rates = jnp.full_like(start, _SLOPE_RATE).at[..., -1].set(_RATE)

    def step(carry: PyTree, batch: PyTree) -> tuple[PyTree, None]:
        (charts, state), (pairs, some) = carry, batch
        earlier = jax.tree.map(lambda leaf: leaf[some], landmarks)
        moves, state = optimiser.update(jax.grad(_loss)(charts, terms, pairs, earlier), state)
        return (charts + rates * moves, state), None

    return jax.lax.scan(step, (start, optimiser.init(start)), batches)[0][0]


def learn_charts(
    labeller: Labeller, rng: np.random.Generator, landmarks: Landmarks | None = None
) -> Float[np.ndarray, "l two d+1"]:
    """Return a chart for each component. Any ``landmarks`` hold them near an earlier map."""
    engine, mixture, points = labeller.engine, labeller.placed.local, _lessons(labeller, rng)
    start = _principal_charts(mixture, points)
    size = capacity(len(points) // _BATCHES, _FEWEST_PAIRS)
    flat = Space.of(mixture.periods).embedded
    pairs, earlier, some = _pairs(flat(points), size, rng), None, None
    if landmarks is not None:
        known, were = landmarks[0] / labeller.fitted.mixture.scales, landmarks[1]
        start[..., :-1], start[..., -1] = (
            0,
            were[_nearest(flat(known), flat(mixture.centres), 1)[:, 0]],
        )
        earlier = _terms_of(known, labeller), were
        some = rng.integers(len(were), size=(_STEPS, size))
    tables = jax.tree.map(
        lambda leaf: pad(leaf, row_capacity(len(leaf))), (_terms_of(points, labeller), earlier)
    )
    arguments = engine.share((pad(start, labeller.placed.slots), *tables, (pairs, some)))
    effort = effort_for(engine.memory, tables[0][1].size * _STEPS // _BATCHES)
    charts = engine.fetch(launch(_train, (), effort, *arguments))[: len(start)]
    if not np.isfinite(charts).all():
        raise FloatingPointError("The map could not be learnt: its charts are not finite.")
    return charts
