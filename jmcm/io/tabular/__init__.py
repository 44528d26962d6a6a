"""Tables as people save them: reading any kind, choosing its columns, and writing it back."""
