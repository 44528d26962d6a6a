"""The scikit-learn face: validation and conversion, and no mathematics."""

from jmcm.estimator.mcm import MCM, load

__all__ = ["MCM", "load"]
