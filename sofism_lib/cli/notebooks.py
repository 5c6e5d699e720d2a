"""The commands that run notebooks, headless or in JupyterLab."""

from pathlib import Path

import click

import sofism_lib as sf

from . import flags


@click.command()
@click.argument("notebook")
@flags.output()
@click.option("-p", "--parameter", nargs=2, multiple=True, metavar="NAME VALUE")
@click.option(
    "-f", "--file", type=flags.PATH, metavar="FILE", help="Parameters, or a sweep of them."
)
@flags.quick
@flags.threads
@flags.scheduler
def run(
    notebook: str,
    output: Path,
    parameter: tuple[tuple[str, str], ...],
    file: Path | None,
    quick: bool,
    threads: int | None,
    scheduler: str | None,
) -> None:
    """Execute one notebook, given by name or path."""
    with sf.workers(threads, scheduler, progress=True):
        sf.runner.run(notebook, output, dict(parameter), file, quick)
    click.echo(f"Wrote {output}")


@click.command()
@flags.output(default="figures")
@flags.quick
@flags.seed
@flags.threads
@flags.scheduler
def reproduce(
    output: Path, quick: bool, seed: int, threads: int | None, scheduler: str | None
) -> None:
    """Rebuild the paper's figures and tables from simulated photons."""
    with sf.workers(threads, scheduler, progress=True):
        sf.runner.reproduce(output, quick, seed)
    click.echo(f"Wrote the gallery, {output / 'README.md'}")


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("words", nargs=-1, type=click.UNPROCESSED, metavar="[DIR] [JUPYTERLAB OPTIONS]")
def lab(words: tuple[str, ...]) -> None:
    """Open JupyterLab on the notebooks."""
    if words and not words[0].startswith("-"):
        sf.runner.lab(words[0], words[1:])
    else:
        sf.runner.lab(None, words)
