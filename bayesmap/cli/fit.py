"""`bayesmap fit`."""

from bayesmap.cli.analysis import Analysis
from bayesmap.cli.options import takes_analysis
from bayesmap.cli.results import carry_out


@takes_analysis
def fit(analysis: Analysis) -> None:
    """Fit a model to a table of counts and a map, and write the risks and a report to --out."""
    carry_out(analysis)
