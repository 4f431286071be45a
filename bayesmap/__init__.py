"""Fully Bayesian disease mapping on PyMC and ArviZ."""
