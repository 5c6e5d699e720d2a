"""The ``sofism`` command. Numerical libraries load only once a command needs them."""

import atexit
import gc
import logging
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import click

import sofism_lib as sf

from .._support.errors import InputError, log
from .._support.output import check_writable
from ..io.options import ReadOptions
from ..settings import Settings
from .flags import flags, given

_PATH = click.Path(path_type=Path, readable=False)
_IMAGE_ONLY = (
    *("shifts_from", "shift_method", "correct_drift", "order", "delay_weights", "target_snr"),
    *("bead", "psf_fwhm_nm", "epsilon", "reweighting"),
)
_paths = click.argument("paths", nargs=-1, required=True, type=_PATH)
_threads = click.option("--threads", type=int, help="Default: all cores.")
_scheduler = click.option("--scheduler", metavar="ADDRESS", help="A Dask cluster to work on.")
_seed = click.option("--seed", type=click.IntRange(0), default=0, help="Draws the photons.")
_quick = click.option("--quick", is_flag=True, help="Use small scans, to see that it all runs.")


def _output(**how: Any) -> Callable[[Any], Any]:
    how = how or {"required": True}
    return click.option("-o", "--output", type=_PATH, metavar="DIR", help="Where to write.", **how)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(sf.__version__, prog_name="sofism")
def commands() -> None:
    """Continuous-wave SOFISM: from photon time tags to super-resolved images."""


@contextmanager
def _importing_ahead() -> Iterator[None]:
    """Import what the later steps need beside the earlier ones, which leave Python's lock free."""
    # Two threads must not enter one package's circle of imports, so what both need comes first.
    for name in ("sofism_lib.io.reader", "scipy.linalg"):
        import_module(name)
    sys.setswitchinterval(2e-4)
    aside = ThreadPoolExecutor(1)
    aside.map(import_module, ["sofism_lib.pipeline", "sofism_lib.plot", "h5netcdf"])
    try:
        yield
        aside.shutdown()
    finally:  # neither Ctrl-C nor an error waits for the rest
        aside.shutdown(wait=False, cancel_futures=True)


def _analyse(
    step: str, paths: Any, output: Path, threads: Any, scheduler: Any, **values: Any
) -> None:
    settings = Settings(**given(Settings, values))
    check_writable(output)
    # Our own threads fill the cores; those of BLAS would only spin between its small products.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with sf.workers(threads, scheduler, progress=True), _importing_ahead():
        scan = sf.read(paths, **given(ReadOptions, values))
        result = getattr(sf, step)(scan, settings)
    sf.save(result, output)
    origin = ["From simulated photons."] * result.attrs["simulated"]
    click.echo("\n".join([*sf.summary(result), *origin, f"Wrote {output / 'result.nc'}"]))


@commands.command()
@_paths
@_output()
@flags(ReadOptions)
@flags(Settings)
@_threads
@_scheduler
def reconstruct(**values: Any) -> None:
    """Form a scan's CLSM, ISM, SOFISM and reweighted images.

    PATHS are a folder, a file, or one file for each repeat. Writes result.nc, overview.png and
    images.ome.tif. A scan.toml beside the files takes the same settings; a flag wins.
    """
    _analyse("reconstruct", **values)


@commands.command()
@_paths
@_output()
@flags(ReadOptions)
@flags(Settings, leave_out=_IMAGE_ONLY)
@_threads
@_scheduler
def correlate(**values: Any) -> None:
    """Correlate a point measurement, or sum a scan's curves.

    Writes result.nc and overview.png.
    """
    _analyse("correlate", **values)


@commands.command()
@_paths
@flags(ReadOptions)
@_threads
def info(paths: Any, threads: int | None, **values: Any) -> None:
    """Say what the files hold, and anything odd about them."""
    from ..measure.sentences import describe

    with sf.workers(threads, progress=True):
        click.echo("\n".join(describe(sf.read(paths, **given(ReadOptions, values)))))


@commands.command()
@_output()
@click.option("--recipe", default="af647_cell", metavar="NAME|PATH", show_default=True)
@click.option("--pixels", type=int, nargs=2, metavar="NY NX", help="Lines, and pixels in a line.")
@click.option("--repeats", type=int)
@click.option("--dwell-ms", type=float)
@click.option("--step-nm", type=float)
@click.option("--power-uw", type=float)
@click.option("--buffer", metavar="NAME", help="Such as pbs; see docs/simulator.md.")
@click.option("--faults/--no-faults", default=None, help="The instrument's faults and bleaching.")
@_seed
@_threads
def simulate(output: Path, threads: int | None, **values: Any) -> None:
    """Simulate a scan, photon by photon.

    Writes one SPAD23 file for each repeat, scan.toml and truth.nc.
    """
    with sf.workers(threads, progress=True):
        sf.simulate.write(output, **values)
    click.echo(f"Wrote simulated photons to {output}")


@commands.command()
@click.argument("notebook")
@_output()
@click.option("-p", "--parameter", nargs=2, multiple=True, metavar="NAME VALUE")
@click.option("-f", "--file", type=_PATH, metavar="FILE", help="Parameters, or a sweep of them.")
@_quick
@_threads
@_scheduler
def run(
    notebook: str, output: Path, parameter: Any, file: Path | None, quick: bool, **who: Any
) -> None:
    """Execute one notebook, given by name or path."""
    with sf.workers(**who, progress=True):
        sf.runner.run(notebook, output, dict(parameter), file, quick)
    click.echo(f"Wrote {output}")


@commands.command()
@_output(default="figures", show_default=True)
@_quick
@_seed
@_threads
@_scheduler
def reproduce(output: Path, quick: bool, seed: int, **who: Any) -> None:
    """Rebuild the paper's figures and tables from simulated photons."""
    with sf.workers(**who, progress=True):
        sf.runner.reproduce(output, quick, seed)
    click.echo(f"Wrote the gallery, {output / 'README.md'}")


@commands.command(context_settings={"ignore_unknown_options": True})
@click.argument("words", nargs=-1, type=click.UNPROCESSED, metavar="[DIR] [JUPYTERLAB OPTIONS]")
def lab(words: tuple[str, ...]) -> None:
    """Open JupyterLab on the notebooks."""
    named = bool(words) and not words[0].startswith("-")
    sf.runner.lab(words[0] if named else None, words[named:])


def main() -> None:
    """Run the command. Status 2 means a wrong input or setting, and 1 a failed notebook."""
    # Imports make many objects and no garbage; searching them again and again costs half a second.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    _hide_unused_dask()
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("Warning: %(message)s"))
    log.addHandler(handler)
    log.propagate = False
    for stream in (sys.stdout, sys.stderr):  # a Windows console may lack µ, or a file's letters
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    try:
        commands.main(standalone_mode=False)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except (click.Abort, KeyboardInterrupt):
        click.echo("Stopped. Earlier results are as they were.", err=True)
        os._exit(130)  # without waiting for a thread that is still compiling
    except MemoryError:
        _fail("This needs more memory than is free. Use wider bins or a shorter curve.", 2)
    except InputError as error:
        _fail(error, 2)
    except sf.runner.NotebookError as error:
        _fail(error, 1)


def _hide_unused_dask() -> None:
    """Keep xarray from spending half a second on importing Dask, only to ask if it is in use."""
    wanted = "lab" in sys.argv or any(word.startswith("--scheduler") for word in sys.argv)
    # This is the xarray pinned for Python 3.11. Later ones take a hidden Dask for a loaded one.
    if not wanted and version("xarray").startswith("2026.9."):
        sys.modules.setdefault("dask", None)  # type: ignore[arg-type]


def _fail(message: object, status: int) -> None:
    click.echo(f"Error: {message}", err=True)
    sys.exit(status)
