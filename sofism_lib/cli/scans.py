"""The commands that read, analyse or simulate scans."""

import os
import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import click

import sofism_lib as sf

from .._support.output import check_writable
from ..io.options import ReadOptions
from ..settings import Settings
from . import flags

_IMAGE_ONLY = (
    *("shifts_from", "shift_method", "correct_drift", "order", "delay_weights", "target_snr"),
    *("bead", "psf_fwhm_nm", "epsilon", "reweighting", "restore"),
)
FAILED_SCAN = 1


def _workers(values: Mapping[str, Any]) -> AbstractContextManager[None]:
    # Our own threads fill the cores; those of BLAS would only spin between its small products.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    return sf.workers(values["threads"], values["scheduler"], progress=True)


def _analyse(values: Mapping[str, Any], *, images: bool) -> None:
    settings = Settings(**flags.given(Settings, values))
    output = values["output"]
    check_writable(output)
    with _workers(values):
        scan = sf.read(values["paths"], **flags.given(ReadOptions, values))
        result = sf.reconstruct(scan, settings) if images else sf.correlate(scan, settings)
    sf.save(result, output)

    click.echo("\n".join(sf.summary(result)))
    if result.attrs["simulated"]:
        click.echo("From simulated photons.")
    click.echo(f"Wrote {output / 'result.nc'}")


@click.command()
@flags.paths
@flags.output()
@flags.fields(ReadOptions)
@flags.fields(Settings)
@flags.threads
@flags.scheduler
def reconstruct(**values: Any) -> None:
    """Form a scan's CLSM, ISM, SOFISM and reweighted images.

    PATHS are a folder, a file, or one file for each repeat. Writes result.nc, overview.png and
    images.ome.tif. A scan.toml beside the files takes the same settings; a flag wins.
    """
    _analyse(values, images=True)


@click.command()
@flags.paths
@flags.output()
@flags.fields(ReadOptions)
@flags.fields(Settings)
@flags.threads
@flags.scheduler
def batch(**values: Any) -> None:
    """Reconstruct many scans, and list them in a table and on a page.

    Each of PATHS is one scan, or a pattern such as day/cell_*. Writes a folder for each scan,
    scans.csv and index.html. Run it again to resume: finished scans are skipped.
    """
    options = flags.given(ReadOptions, values) | flags.given(Settings, values)
    with _workers(values):
        from ..batches import page, run, table

        def tell(scan: run.Outcome) -> None:
            when = " (finished earlier)" if scan.skipped else ""
            click.echo(f"{scan.row['name']}: {page.outcome(scan.row)}{when}")

        rows = run.run_batch(values["paths"], run.task_for(values["output"], None, options), tell)
    click.echo(f"{page.tally(rows)}. Wrote {values['output'] / page.PAGE} and {table.TABLE}")
    if any(row["status"] == table.FAILED for row in rows):
        sys.exit(FAILED_SCAN)


@click.command()
@flags.paths
@flags.output()
@flags.fields(ReadOptions)
@flags.fields(Settings, leave_out=_IMAGE_ONLY)
@flags.threads
@flags.scheduler
def correlate(**values: Any) -> None:
    """Correlate a point measurement, or sum a scan's curves.

    Writes result.nc and overview.png, and G(τ) for PyCorrFit as g_cross.csv and g_auto.csv.
    """
    _analyse(values, images=False)


@click.command()
@flags.paths
@flags.fields(ReadOptions)
@flags.threads
def info(paths: tuple[Path, ...], threads: int | None, **values: Any) -> None:
    """Say what a scan's files or a stored result hold, and anything odd about them."""
    from ..measure.sentences import describe
    from .stored import describe_stored, stored_at

    options = flags.given(ReadOptions, values)
    if results := stored_at(paths, options):
        click.echo("\n".join(line for file in results for line in describe_stored(file)))
        return
    with sf.workers(threads, progress=True):
        scan = sf.read(paths, **options)
        click.echo("\n".join(describe(scan)))


@click.command()
@flags.output()
@click.option("--recipe", default="af647_cell", metavar="NAME|PATH", show_default=True)
@click.option("--pixels", type=int, nargs=2, metavar="NY NX", help="Lines, and pixels in a line.")
@click.option("--repeats", type=int)
@click.option("--dwell-ms", type=float)
@click.option("--step-nm", type=float)
@click.option("--power-uw", type=float)
@click.option("--buffer", metavar="NAME", help="Such as pbs; see docs/simulator.md.")
@click.option("--faults/--no-faults", default=None, help="The instrument's faults and bleaching.")
@flags.seed
@flags.threads
def simulate(output: Path, threads: int | None, **values: Any) -> None:
    """Simulate a scan, photon by photon.

    Writes one SPAD23 file for each repeat (one in all if the beam sweeps), scan.toml and truth.nc.
    """
    with sf.workers(threads, progress=True):
        sf.simulate.write(output, **values)
    click.echo(f"Wrote simulated photons to {output}")
