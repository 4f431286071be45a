"""Distributions of counts, and links."""
