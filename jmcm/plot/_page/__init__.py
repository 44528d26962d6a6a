"""The explorer: one HTML page, with its data and its scripts inside."""
