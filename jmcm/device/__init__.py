"""Blocks, padding, precision and sharding: the only code that knows about hardware."""
