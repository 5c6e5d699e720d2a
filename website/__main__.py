"""``python -m website``, which ``make site`` calls."""

from pathlib import Path

import click

from .build import build
from .runs import Runs


@click.command()
@click.option("--quick", is_flag=True, help="Run the notebooks on small scans.")
def main(quick: bool) -> None:
    """Build the site into build/site."""
    site = Path("build", "site")
    build(site, Runs(Path("build", "runs"), quick=quick))
    click.echo(f"Open {site / 'index.html'} in a browser.")


main()
