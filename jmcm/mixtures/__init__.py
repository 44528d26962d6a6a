"""The host's loops round the core, which choose a mixture and grow it."""
