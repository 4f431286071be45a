"""Samplers, convergence checks and storage."""
