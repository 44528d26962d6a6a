"""What a fit was asked for, and where it runs."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator

import numpy as np

from jmcm.device.engine import Engine
from jmcm.device.hosts import Hosts


@dataclasses.dataclass(frozen=True)
class Settings:
    """The parameters of ``MCM`` that shape a fit, already validated."""

    n_clusters: int | None = None
    bandwidth: float | str = "auto"
    min_cluster_size: float | str = "auto"
    merge_order: str = "auto"
    n_dimensions: int | str | None = "auto"
    unskew: bool = True
    decorrelate: bool = True
    step_size: float = 1.0
    noise_threshold: float | None = None
    summary_size: int = 4096
    progress: bool = False


@dataclasses.dataclass(frozen=True)
class Job:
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
