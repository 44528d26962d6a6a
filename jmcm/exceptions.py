"""The warning that jmcm raises."""


class ClusteringWarning(UserWarning):
    """A result is usable but incomplete: a fit, a search or a request fell short."""
