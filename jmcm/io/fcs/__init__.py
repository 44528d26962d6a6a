"""Cytometers' files: their events, which channels are markers, and on what scale."""
