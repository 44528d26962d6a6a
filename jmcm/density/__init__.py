"""From rows to a Gaussian-mixture density."""
