"""What a fit was asked for, and where it runs."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from jmcm.device.engine import Engine
from jmcm.device.hosts import Hosts
from jmcm.rows.validation import refuse_both


@dataclasses.dataclass(frozen=True)
class Settings:
    """The parameters of ``MCM`` that shape a fit, already validated."""

    n_clusters: int | None = None
    resolution: float = 1.0
    covariance: str = "auto"
    metric: str = "auto"
    standardize: bool | str = "auto"
    period: Any = None
    bandwidth: float | str = "auto"
    min_cluster_size: float | str = "auto"
    merge_order: str = "auto"
    n_dimensions: int | str | None = "auto"
    unskew: bool = True
    decorrelate: bool = True
    step_size: float = 1.0
    noise_threshold: float | str | None = None
    summary_size: int = 8192
    progress: bool = False

    def __post_init__(self) -> None:
        if self.resolution != 1:
            refuse_both(self.n_clusters, self.resolution)
        if self.covariance == "local" and self.bandwidth != "auto":
            raise ValueError(
                f"bandwidth={self.bandwidth!r} asks for the paper's mixture, whose components "
                'share one covariance. Drop it, or drop covariance="local".'
            )
        if self.papers_mixture and self.period is not None:
            raise ValueError(
                'period needs local covariances, so it cannot go with covariance="shared" or with '
                "a bandwidth."
            )
        if self.metric == "cosine" and not self.keeps_units:
            raise ValueError(
                'metric="cosine" compares whole rows as they are, so it cannot go with period or '
                "with standardize=True."
            )

    @property
    def keeps_units(self) -> bool:
        return self.period is None and self.standardize in ("auto", False)

    @property
    def may_embed(self) -> bool:
        """Whether the data is to say if rows are compared by direction."""
        free = self.metric == "auto" and self.n_dimensions is not None and not self.papers_mixture
        return free and self.keeps_units

    @property
    def papers_mixture(self) -> bool:
        return self.covariance == "shared" or self.bandwidth != "auto"


@dataclasses.dataclass(frozen=True)
class FitContext:
    """One run of the pipeline."""

    settings: Settings
    engine: Engine
    hosts: Hosts
    rng: np.random.Generator
    seconds: dict[str, float] = dataclasses.field(default_factory=dict)

    @contextlib.contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Add the time spent in a block to that of ``stage``, less that of stages inside it."""
        start = time.perf_counter() - sum(self.seconds.values())
        yield
        own = time.perf_counter() - sum(self.seconds.values()) - start
        self.seconds[stage] = self.seconds.get(stage, 0) + own
