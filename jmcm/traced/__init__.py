"""The whole fit under JAX's transformations: ``fit_model``."""
