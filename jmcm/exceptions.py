"""The warning that jmcm raises."""


class ClusteringWarning(UserWarning):
    """A result is usable but incomplete: a fit, a search or a request fell short."""


class Refusal(ValueError):
    """An error that says all there is to say, so that no reader calls a sound file damaged."""
