"""Counts, maps and the files that they come from."""
