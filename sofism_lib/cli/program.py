"""The program: its list of commands, its warnings, and its exit status."""

import io
import logging
import os
import sys
from typing import NoReturn

import click

import sofism_lib as sf

from .._support.errors import InputError, log
from .notebooks import lab, reproduce, run
from .scans import batch, correlate, info, reconstruct, simulate

FAILED_NOTEBOOK = 1
WRONG_INPUT = 2  # as click gives for a wrong flag
INTERRUPTED = 130  # as a shell gives after Ctrl-C


@click.group(
    commands=[reconstruct, batch, correlate, info, simulate, run, reproduce, lab],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(sf.__version__, prog_name="sofism")
def commands() -> None:
    """Continuous-wave SOFISM: from photon time tags to super-resolved images."""


def main() -> None:
    """Run the command. Status 2 means a wrong input or setting, and 1 a failed run or scan."""
    _prepare_console()
    try:
        commands.main(standalone_mode=False)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except (click.Abort, KeyboardInterrupt):
        click.echo("Stopped. Earlier results are as they were.", err=True)
        os._exit(INTERRUPTED)  # without waiting for a thread that is still compiling
    except MemoryError:
        cure = "Use wider bins or a shorter curve."
        _fail(f"This needs more memory than is free. {cure}", WRONG_INPUT)
    except InputError as error:
        _fail(error, WRONG_INPUT)
    except sf.runner.NotebookError as error:
        _fail(error, FAILED_NOTEBOOK)


def _prepare_console() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("Warning: %(message)s"))
    log.addHandler(handler)
    log.propagate = False
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A Windows console may lack µ, or the letters of a file's name.
            stream.reconfigure(errors="backslashreplace")


def _fail(message: object, status: int) -> NoReturn:
    click.echo(f"Error: {message}", err=True)
    sys.exit(status)
