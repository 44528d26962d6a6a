"""Clusters that last: updates that keep their numbers, and edits."""
