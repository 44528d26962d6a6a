"""Choosing the bandwidth: the paper's AICc, or the clearest tree at or below it."""

import math
import warnings

import numpy as np

from jmcm._types import Leaf, record
from jmcm.density.fit import MOST_ROUNDS, Fit, Fitter
from jmcm.density.frame import Frame
from jmcm.density.mixture import Mixture
from jmcm.density.path import fit_at, least_aicc, past_aicc, walk
from jmcm.density.summary import Summary
from jmcm.density.tilt import tilt, tilted_axes
from jmcm.exceptions import ClusteringWarning
from jmcm.hierarchy.choice import best_tree_for, choose_k, is_last_split, is_obvious
from jmcm.hierarchy.tree import MergeTree
from jmcm.pipeline.result import Path
from jmcm.pipeline.settings import Job
from jmcm.pipeline.survey import survey
from jmcm.source import progress_bar

_MOST_STEPS_FINER = 11
_AMPLE_COMPONENTS = 130
# In nats per row. With the full n, AICc pays hundreds of components for less than this.
_SLIGHT_GAIN = 0.01
_VERY_COARSE = 0.9


@record
class Choice:
    """The chosen mixture, and the path that led to it."""

    mixture: Mixture
    path: Path
    n_clusters: Leaf = 0  # what the trees along the path voted for; zero if there was no vote


class _Search:
    """The fits along the path, and the trees of those at or below AICc's bandwidth."""

    def __init__(self, summary: Summary, job: Job) -> None:
        self.summary, self.job = summary, job
        self.fits: list[Fit] = []
        self.trees: dict[int, MergeTree] = {}

    @property
    def anchor(self) -> int:
        """The position of AICc's fit, which "auto" starts from."""
        summary, auto = self.summary, self.job.settings.bandwidth == "auto"
        slack = 2 * _SLIGHT_GAIN * summary.n_observations * summary.coarseness
        return least_aicc(self.fits, slack if auto else 0)

    def candidates(self) -> list[MergeTree]:
        steps = range(self.anchor, len(self.fits))
        for step in steps:
            if step not in self.trees:
                mixture = self.fits[step].mixture
                self.trees[step] = survey(mixture, self.summary, self.job, thorough=False).tree
        return [self.trees[step] for step in steps]

    def finished(self) -> bool:
        settings, summary, k = self.job.settings, self.summary, self.job.settings.n_clusters
        if settings.bandwidth == "aicc" or k == 1:
            return past_aicc(self.fits)
        steps_finer, count = len(self.fits) - 1 - self.anchor, self.fits[-1].n_components
        # Until the kernels are about as narrow as the groups, AICc is flat, not at its least.
        ample = count > max(_AMPLE_COMPONENTS, 1.5 * self.fits[self.anchor].n_components)
        enough = (
            count > len(summary.points) / 2
            or steps_finer >= _MOST_STEPS_FINER
            or (steps_finer >= 2 and ample)
        )
        costly = count > _AMPLE_COMPONENTS and summary.coarseness > 0
        if k is None:
            if enough or not (costly and (steps_finer or count > 2 * _AMPLE_COMPONENTS)):
                return enough
            trees = self.candidates()
            best, k = choose_k(trees, summary.unit_weight, summary.n_features)
            return k > 1 and is_obvious(trees[best], k) and is_last_split(trees[best], k)
        if not (enough or costly or steps_finer >= 2):
            return False
        trees = self.candidates()
        if any(is_obvious(tree, k) for tree in trees):
            return True
        return enough and max(tree.n_occupied for tree in trees) >= min(k, len(summary.points))

    def best(self) -> tuple[int, int]:
        """Return the position of the fit to keep, and the k that was voted for, if any."""
        settings, first = self.job.settings, self.anchor
        if settings.bandwidth != "auto" or settings.n_clusters == 1:
            return first, 0
        if settings.n_clusters is not None:
            # A summary's likelihood is a bound that loosens as h falls, so its AICc errs wide.
            home = least_aicc(self.fits) - first + (self.summary.coarseness > _VERY_COARSE)
            return first + best_tree_for(self.candidates(), settings.n_clusters, home), 0
        summary = self.summary
        best, k = choose_k(self.candidates(), summary.unit_weight, summary.n_features)
        return first + best, k

    def path(self, chosen: int, unit: float) -> Path:
        steps, fits = range(len(self.fits)), self.fits
        # The criteria move to the user's units, so that they compare with score_samples.
        n = self.summary.n_observations
        shift = n * self.summary.n_features * math.log(unit)
        return Path(
            bandwidth=unit * np.array([fit.bandwidth for fit in fits]),
            n_components=np.array([fit.n_components for fit in fits]),
            log_likelihood=(np.array([fit.log_likelihood for fit in fits]) - shift)
            * self.summary.unit_weight,
            aicc=np.array([fit.aicc for fit in fits]) + 2 * shift,
            converged=np.array([fit.converged for fit in fits]),
            n_modes=np.array(
                [len(self.trees[s].order) if s in self.trees else np.nan for s in steps], float
            ),
            chosen=np.equal(steps, chosen),
        )


def _search(summary: Summary, unit: float, job: Job) -> _Search:
    search, bandwidth = _Search(summary, job), job.settings.bandwidth
    fitter = Fitter(summary, job.engine, job.rng)
    if not isinstance(bandwidth, str):
        search.fits.append(fit_at(fitter, bandwidth / unit))
        return search
    with progress_bar("fitting", None, " bandwidths", job.settings.progress) as bar:
        for fit in walk(fitter):
            search.fits.append(fit)
            bar.update()
            if search.finished():
                break
    return search


def _choose(search: _Search, unit: float) -> Choice:
    chosen, n_clusters = search.best()
    if not search.fits[chosen].converged:
        warnings.warn(
            f"The mixture was still improving after {MOST_ROUNDS} rounds, or at the limit on its "
            "components. A larger bandwidth settles sooner.",
            ClusteringWarning,
            stacklevel=2,
        )
    return Choice(search.fits[chosen].mixture, search.path(chosen, unit), n_clusters)


def choose_density(
    frame: Frame, unit: float, summary: Summary, job: Job
) -> tuple[Frame, Summary, Choice]:
    """Fit the mixture that the settings ask for, turning the axes if its groups are tilted.

    ``unit`` is a working length in the user's units.
    """
    with job.timing("density"):
        search = _search(summary, unit, job)
        if job.settings.decorrelate:
            axes = tilted_axes([fit.mixture for fit in search.fits[: search.anchor + 1]], summary)
            if axes is not None:
                frame, summary = frame.turned(axes), tilt(summary, axes)
                search = _search(summary, unit, job)
        return frame, summary, _choose(search, unit)
