"""Plots, the HTML report and its downloads."""
