"""`bayesmap demo`."""

from pathlib import Path
from typing import Annotated

import typer

from bayesmap.cli.analysis import Analysis
from bayesmap.cli.results import carry_out


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")] = Path(
        "bayesmap-demo"
    ),
) -> None:
    """Map sudden infant deaths in North Carolina. Needs no files and no network."""
    title = "Sudden infant deaths in North Carolina, 1974-78"
    carry_out(Analysis(data={"dataset": "sids"}, report={"title": title}, seed=1, out=out))
