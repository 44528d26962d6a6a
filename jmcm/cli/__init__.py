"""The ``jmcm`` command, and the reading and writing of its tables."""
