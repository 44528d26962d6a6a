"""Random families of tasks with a known answer. To teach the rule a new kind, add one.

A family draws everything from its generator: sizes, dimensions and gaps as well as rows. It
returns the rows of each group, and any that belong to none.
"""

from benchmarks.calibration.families import clouds, curves, extremes, recorded, single
from benchmarks.calibration.families.registry import FAMILIES

__all__ = ["FAMILIES", "clouds", "curves", "extremes", "recorded", "single"]
