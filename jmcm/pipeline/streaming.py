"""Adding a batch of rows to a fitted state."""

import dataclasses
import warnings

import jax
import numpy as np
import optax

from jmcm.density.frame import Frame
from jmcm.density.mixture import Mixture
from jmcm.density.refine import refine_mixture
from jmcm.density.sample import Sample, draw_sample
from jmcm.density.summary import Summary, compress, pool, summarise
from jmcm.device.padding import capacity, pad, row_capacity
from jmcm.exceptions import ClusteringWarning
from jmcm.morse.terrain import log_densities
from jmcm.pipeline.bandwidth import Choice, choose_density
from jmcm.pipeline.fitting import assemble, with_rows
from jmcm.pipeline.labelling import Labeller
from jmcm.pipeline.result import Fitted
from jmcm.pipeline.settings import Job
from jmcm.pipeline.survey import mixture_terrain, survey
from jmcm.source import Source

_GROWTH = 1.5  # of the weight seen, after which the bandwidth is chosen again
_RARE = 0.01
_SURPRISE = 2.0  # nats below the rarest rows so far


def add_rows(
    fitted: Fitted, source: Source, job: Job, optimizer: optax.GradientTransformation | None
) -> Fitted:
    """Pool the batch with the summary of the earlier rows, and bring the model up to date."""
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.01), not {optimizer!r}."
        )
    with job.timing("summary"):
        sample = draw_sample(source, job.hosts, int(job.rng.integers(1 << 62)))
        _warn_if_unseen(fitted.frame, sample)
        batch = summarise(
            source, sample, fitted.frame, job.settings.summary_size, job.engine, job.hosts
        )
        summary = compress(pool(fitted.summary, batch), job.settings.summary_size)
    # Gradient steps move components but add none, so a new group needs a new search.
    search = summary.weights.sum() >= _GROWTH * fitted.weight_at_search or _surprises(
        fitted, batch, job
    )
    frame, unit = fitted.frame, fitted.bandwidth_unit
    if search:
        frame, summary, choice = choose_density(frame, unit, summary, job)
    else:
        with job.timing("density"):
            mixture = _refined(fitted.mixture, summary, job, optimizer)
        choice = Choice(mixture, fitted.path, fitted.n_clusters if fitted.n_clusters > 1 else 0)
    found = survey(choice.mixture, summary, job, thorough=True)
    frame, summary, choice, found = job.hosts.agree((frame, summary, choice, found))
    updated = assemble(frame, unit, summary, choice, found, job)
    if not search:
        updated = dataclasses.replace(updated, weight_at_search=fitted.weight_at_search)
    with job.timing("labelling"):
        return with_rows(updated, source, Labeller(updated, job.engine).basins(source), job)


def _log_density(mixture: Mixture, summary: Summary, job: Job) -> np.ndarray:
    terrain = mixture_terrain(mixture, job.settings.step_size, job.engine)
    return log_densities(terrain, summary.points / mixture.scales)


def _surprises(fitted: Fitted, batch: Summary, job: Job) -> bool:
    """Return whether the batch has more rows than chance where the density is almost nothing."""
    old, new = (_log_density(fitted.mixture, part, job) for part in (fitted.summary, batch))
    floor = np.quantile(old, _RARE, weights=fitted.summary.weights, method="inverted_cdf")
    unexplained = batch.weights[new < floor - _SURPRISE].sum()
    return bool(unexplained > 3 * fitted.summary.unit_weight + _RARE * batch.weights.sum())


def _refined(
    mixture: Mixture, summary: Summary, job: Job, optimizer: optax.GradientTransformation | None
) -> Mixture:
    count, length = len(mixture.log_weights), row_capacity(len(summary.points))
    shares = summary.weights / summary.weights.sum()
    start, points, weights, seed = job.engine.share(
        (
            mixture.padded(capacity(count)),
            pad(summary.points, length),
            pad(shares, length, 0),
            job.rng.integers(1 << 31),
        )
    )
    end = job.engine.fetch(
        refine_mixture(start, points, optimizer, sample_weight=weights, key=jax.random.key(seed))
    )
    refined = Mixture(
        end.centres[:count].astype(float), end.log_weights[:count].astype(float), mixture.scales
    )
    gain = shares @ (_log_density(refined, summary, job) - _log_density(mixture, summary, job))
    if not gain > -0.1:
        warnings.warn(
            "The optimizer made the mixture worse, so its steps were dropped. "
            "Lower its learning rate.",
            ClusteringWarning,
            stacklevel=2,
        )
    return refined if gain > 0 else mixture


def _warn_if_unseen(frame: Frame, sample: Sample) -> None:
    """Warn of columns that the first batch showed as constant, and that now vary."""
    moved = np.abs(frame.warp.apply_on_host(sample.rows) - frame.offset).max(axis=0)
    ignored = ~frame.backward.any(axis=0) & (moved > 1e-5 * np.abs(frame.warp.origin))
    if ignored.any():
        warnings.warn(
            f"Columns {np.flatnonzero(ignored).tolist()} were constant in the first batch, so the "
            "model ignores them. Start again with a first batch in which they vary.",
            ClusteringWarning,
            stacklevel=2,
        )
