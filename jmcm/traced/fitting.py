"""The core's functions joined in one program, with the merging called back on the host."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jmcm._types import PyTree
from jmcm.core.criteria import criteria
from jmcm.core.em import Options, Step, prior_rows
from jmcm.core.landscape import find_landscape, plan_landscape
from jmcm.core.overlap import find_overlaps
from jmcm.core.starts import ROWS_PER_COMPONENT, SIZES, WORTH_DOUBLING, fit_starts, most_components
from jmcm.core.tiles import Layout, Tiling, WeightedPoints
from jmcm.device.callbacks import call_host
from jmcm.device.engine import device_memory
from jmcm.device.padding import capacity
from jmcm.device.plan import effort_for, plan_work
from jmcm.device.precision import usual_promotion
from jmcm.device.process import one_blas_thread
from jmcm.device.programs import is_traced, launch
from jmcm.labels.basins import BasinFinder, certainty_for, label_kernel
from jmcm.model import Model, likeliest_components
from jmcm.morse.objective import modal_em_limits
from jmcm.morse.points import take
from jmcm.rows.dlpack import as_jax
from jmcm.rows.validation import check_parameters
from jmcm.summary.seeding import Seeds
from jmcm.traced.merging import Earlier, Mapped, Request, blank_model, merged_model
from jmcm.traced.summarising import MOST_POINTS, Sampled, summarise

MOST_COLUMNS = 64
_MOST_COMPONENTS = 2048
_LOYALTY = WORTH_DOUBLING / 4  # by which a fresh start must beat that of ``init``


@usual_promotion()
def fit_model(
    key: Array,
    X: ArrayLike,
    n_clusters: int | None = None,
    *,
    sample_weight: ArrayLike | None = None,
    n_components: int | None = None,
    max_clusters: int = 64,
    init: Model | None = None,
) -> Model:
    """Cluster the rows of ``X``, as they are, under ``jit``, ``vmap`` or ``scan``.

    The model's shapes depend only on ``X.shape`` and the three counts, which are static. Nothing
    is raised for the values in ``X``, so read ``model.converged``. No gradient flows through a fit.

    Parameters
    ----------
    key : JAX key
    X : array of shape (n, d), with d at most 64
        The mixture is fitted on a sample of up to 8,192 distinct rows.
    n_clusters : int, optional
        None chooses it, and may choose 1.
    sample_weight : array of shape (n,), optional
        A row of no weight is left out, and may hold NaN.
    n_components : int, optional
        The size of the mixture. None chooses it by AICc.
    max_clusters : int
        Without ``n_clusters``, the most clusters, and the number of columns of probabilities.
    init : Model, optional
        An earlier model of the same columns. Its components are a start, and a cluster that
        persists keeps its number.

    Examples
    --------
    >>> import jax, jmcm
    >>> X, _ = jmcm.datasets.make_circles(random_state=0)
    >>> model = jmcm.fit_model(jax.random.key(0), X, 3)
    >>> bool(model.converged), sorted(jax.numpy.bincount(model.predict(X)).tolist())
    (True, [150, 200, 250])
    """
    check_parameters(
        {"n_clusters": n_clusters, "n_components": n_components, "max_clusters": max_clusters}
    )
    if jax.dtypes.issubdtype(getattr(key, "dtype", float), jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if np.shape(key) not in ((2,), (4,)) or getattr(key, "dtype", None) != np.uint32:
        raise ValueError("key must be one JAX key, such as jax.random.key(0).")
    if jnp.iscomplexobj(X := as_jax(X)) or X.ndim != 2 or not X.size:
        raise ValueError(f"X must be a matrix of real numbers, not {X.dtype} of shape {X.shape}.")
    if X.shape[1] > MOST_COLUMNS:
        raise ValueError(
            f"X has {X.shape[1]} columns, and fit_model takes up to {MOST_COLUMNS}. Project them "
            "first, or use MCM, which does."
        )
    weights = np.ones(len(X), np.float32) if sample_weight is None else as_jax(sample_weight)
    if weights.shape != X.shape[:1]:
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {len(X)} rows.")
    if not isinstance(init, Model | None):
        raise TypeError(f"init must be a Model, such as MCM.model_, not {type(init).__name__}.")
    request = _request(X.shape, n_clusters, n_components, max_clusters)
    arguments = (key, X, weights, init)
    if is_traced(arguments):
        return _nested(request, *jax.lax.stop_gradient(arguments))
    # Its matrices are small, and BLAS's idle threads would slow XLA's.
    with one_blas_thread():
        effort = effort_for(request.memory, len(X) * request.slots)
        return jax.block_until_ready(launch(_fit, (request,), effort, *arguments))


def _request(
    shape: tuple[int, ...], k: int | None, n_components: int | None, max_clusters: int
) -> Request:
    n, width = min(shape[0], MOST_POINTS), int(k or max_clusters)
    # A cluster may need a few components, and more clusters than are allowed must show.
    most = n_components or min(
        max(most_components(n), 2 * width), max(int(n / ROWS_PER_COMPONENT), k or 1)
    )
    if max(most, width) > _MOST_COMPONENTS or (k or 1) > min(most, n):
        raise ValueError(
            f"{width} clusters cannot come from {most} components and {n} rows. Each cluster needs "
            f"one of each, and fit_model takes up to {_MOST_COMPONENTS} components. MCM takes more."
        )
    fewest = n_components or min(2 * (k or 0), most)
    sizes = tuple(sorted({min(max(size, fewest), most) for size in (*SIZES, most)}))
    slots, memory = capacity(most, SIZES[0]), device_memory(jax.local_devices()[0])
    return Request(k and int(k), width, sizes, n_components is None, slots, shape[1], memory)


def _seeds_from(init: Model, sampled: Sampled, slots: int) -> Seeds:
    """Return the mean of the rows that each of the heaviest components of ``init`` now holds."""
    points, owners = sampled.points, likeliest_components(init, sampled.rows)
    n_old = max(len(init.mixture.centres), slots)
    mass, order = jax.lax.top_k(jax.ops.segment_sum(points.weights, owners, n_old), slots)
    sums = jax.ops.segment_sum(points.weights[:, None] * points.points, owners, n_old)[order]
    return Seeds(sums / jnp.maximum(mass, 1e-30)[:, None], jnp.sum(mass > 0), None)


def _starts(
    request: Request,
    placed: tuple[Layout, WeightedPoints, Tiling],
    keys: Array,
    given: Seeds | None,
) -> tuple[Step, Array]:
    """Return the best start, and whether the largest size was enough."""
    points, options, sizes = placed[1], Options(), np.array(request.sizes)
    room = jnp.maximum(points.n_counted / ROWS_PER_COMPONENT, request.n_clusters or 1).astype(int)
    counts = jnp.minimum(sizes, room) if request.chooses_size else jnp.asarray(sizes)
    counts *= jnp.diff(counts, prepend=0) > 0
    bonus, largest, rivals = jnp.zeros(len(counts)), counts.max(), None
    if given is not None:
        own = jnp.clip(given.count, counts[0], largest)
        counts, bonus = jnp.append(counts, own), jnp.append(bonus, _LOYALTY * request.n_features)
        n_given = jnp.zeros_like(counts).at[-1].set(given.count)
        rivals = Seeds(
            jnp.broadcast_to(given.centres, (len(counts), *given.centres.shape)), n_given, None
        )
    tried = fit_starts(*placed, options, keys[: len(counts)], counts, rivals)
    merits = jax.vmap(lambda last: criteria(points, last, options).merit)(tried)
    merits = jnp.where((counts > 0) & ~jnp.isnan(merits), merits, -jnp.inf)
    best = jnp.argmax(merits + bonus)
    # If k is given, the finest start is there in case the others have too few modes.
    kept = jnp.stack([best, counts.argmax()])[
        : 1 + bool(request.n_clusters and request.chooses_size)
    ]
    starts = take(tried, kept)
    if request.n_clusters or len(sizes) == 1:
        return starts, jnp.array(True)
    gain = merits[len(sizes) - 1] - merits[: len(sizes) - 1].max()
    return starts, ~(gain > max(WORTH_DOUBLING * request.n_features, 1))


def _mapped(request: Request, placed: tuple[Layout, WeightedPoints, Tiling], last: Step) -> Mapped:
    points, d, density = placed[1], request.n_features, last.mixture.gaussians()
    plan = plan_landscape(request.memory, request.slots, d, indexed=False)
    landscape = find_landscape(plan, last.mixture, None, modal_em_limits(1.0), jnp.int32(d))
    limits, certainty = modal_em_limits(1.0), certainty_for(d, False)
    basins = BasinFinder(landscape.leaders.astype(float), None, limits, certainty, None)
    plan = plan_work(request.memory, len(points.points), d, request.slots, False)
    block = jnp.asarray(points.points), jnp.asarray(points.weights)
    leaders, heights, unfinished = label_kernel(
        (basins, density.expanded()), block, plan.within(len(points.points))
    )
    overlaps = find_overlaps(*placed, density, prior_rows(d))
    return Mapped(
        last.mixture,
        criteria(points, last, Options()),
        landscape,
        overlaps,
        leaders,
        heights,
        unfinished,
    )


def _fit(request: Request, key: Array, X: Array, weights: Array, init: Model | None) -> Model:
    X, weights = X.astype(float), weights.astype(float)
    usable = jnp.isfinite(X).all(axis=1) & jnp.isfinite(weights) & (weights > 0)
    keys = jax.random.wrap_key_data(key[:2] ^ key[2:] if len(key) > 2 else key, impl="threefry2x32")
    keys = jax.random.bits(keys, (len(request.sizes) + 2, 2), jnp.uint32)
    sampled = summarise(X, jnp.where(usable, weights, 0), keys[0, 0])
    tiling = Tiling.whole(np.arange(min(len(X), MOST_POINTS)), len(sampled.rows), request.slots)
    layout = Layout.of(tiling, sampled.points, False, request.memory)
    placed = layout, sampled.points, jax.tree.map(jnp.asarray, tiling)
    given, earlier = None, None
    if init is not None:
        given = _seeds_from(init, sampled, request.slots)
        earlier = Earlier(init.predict(sampled.rows), init.log_density(sampled.rows))
    starts, enough = _starts(request, placed, keys[1:], given)
    mapped = jax.lax.map(functools.partial(_mapped, request, placed), starts)
    sound = enough & jnp.all(usable | (weights == 0))

    def shape_of(leaf: PyTree) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape, X.dtype)

    shapes = jax.tree.map(shape_of, blank_model(request))
    merge = functools.partial(merged_model, request)
    return call_host(merge, shapes, sampled, mapped, earlier, sound)


_nested = jax.jit(_fit, static_argnums=0)
