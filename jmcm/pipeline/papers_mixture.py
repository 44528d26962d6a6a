"""The paper's density as a stage of its own."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jmcm.coordinates.projection import Projector
from jmcm.density.shared.mixture import Mixture
from jmcm.device.engine import Engine
from jmcm.device.hosts import Hosts
from jmcm.pipeline.anchors import sample_rows
from jmcm.pipeline.exploration import search_mixtures, warn_unless_converged
from jmcm.pipeline.fitting import choose_coordinates, summarise_in
from jmcm.pipeline.settings import FitContext, Settings
from jmcm.rows.dlpack import adopted
from jmcm.rows.source import Source
from jmcm.rows.validation import check_parameters, check_rows, check_weights, draw_seed


def fit_mixture(
    X: ArrayLike,
    bandwidth: float | str = "aicc",
    *,
    sample_weight: ArrayLike | None = None,
    random_state: Any = 0,
) -> Mixture:
    """Fit the paper's semiparametric mixture, in the units of ``X``, with no reduction or warp.

    Examples
    --------
    >>> import jmcm
    >>> X, _ = jmcm.datasets.make_circles(random_state=0)
    >>> jmcm.fit_mixture(X, bandwidth=0.5).scales.prod().round(2).item()
    0.25
    """
    check_parameters({"bandwidth": bandwidth})
    X = adopted(X)
    settings = Settings(
        covariance="shared",
        standardize=True,
        bandwidth=bandwidth,
        n_dimensions=None,
        unskew=False,
        decorrelate=False,
    )
    with Engine.local(rows=X).working() as engine:
        rows = check_rows(X)
        source = Source(rows, check_weights(sample_weight, len(rows)))
        context = FitContext(
            settings, engine, Hosts(), np.random.default_rng(draw_seed(random_state))
        )
        sample = sample_rows(source, context)
        frame, working_length = choose_coordinates(source, sample, context)
        if not frame.measured.all():
            raise ValueError(
                f"Columns {np.flatnonzero(frame.measured == 0).tolist()} are constant or copy "
                "others, so the rows have no density. Drop them, or use MCM, which does."
            )
        summary = summarise_in(Projector(source, frame, engine), sample, context)
        best = search_mixtures(frame, working_length, summary, context).best
    warn_unless_converged(best)
    fitted = best.mixture
    return Mixture(
        frame.to_user(np.asarray(fitted.centres)),
        fitted.log_weights,
        fitted.scales @ frame.backward,
    )
