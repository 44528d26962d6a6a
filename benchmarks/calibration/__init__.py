"""Fitting the rule that decides every merge. Run it as ``python -m benchmarks.calibration``."""
