"""Saved models, and tables in and out."""
