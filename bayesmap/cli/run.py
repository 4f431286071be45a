"""`bayesmap run`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from bayesmap.cli.analysis_file import read_analysis
from bayesmap.cli.options import given, with_flags
from bayesmap.cli.results import carry_out
from bayesmap.cli.settings import SAMPLING, TOP


@with_flags(TOP + SAMPLING)
def run(
    file: Annotated[Path, typer.Argument(metavar="ANALYSIS.toml", help="The analysis.")], **flags: Any
) -> None:
    """Run the analysis that a TOML file describes. Flags override the file."""
    analysis = read_analysis(file)
    carry_out(replace(analysis, sampling=analysis.sampling | given(SAMPLING, flags), **given(TOP, flags)))
