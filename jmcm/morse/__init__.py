"""Modes, saddles and adjacency of a log-density. Nothing here knows how it was fitted."""
