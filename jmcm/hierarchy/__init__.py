"""Merging, the tree and its cuts, and the choice of k. It runs on the host, in NumPy."""
