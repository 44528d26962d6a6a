"""The fit as pure functions of a key and padded arrays, which run under any transformation."""
