"""Simulation studies: a design, its estimators and a number of replicates give one tidy table."""

from bayesmap.studies.design import Design, Estimate, Replicate
from bayesmap.studies.estimators import Bayesian
from bayesmap.studies.papers import paper_design
from bayesmap.studies.runner import Results, run

__all__ = ["Bayesian", "Design", "Estimate", "Replicate", "Results", "paper_design", "run"]
