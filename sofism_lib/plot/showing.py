"""`show`: a result's verdict and pictures, wherever the user is."""

import html
import io
import os
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.backends import backend_registry

from .._support.errors import InputError
from .._support.jupyter import PLAIN, Notes, in_notebook
from ..measure.sentences import summary
from ..result import open_result
from .sheet import draw_sheet

Stored = str | os.PathLike[str]

_SIMULATED = "The photons are simulated."


def show(result: xr.Dataset | Stored) -> None:
    """Show a result's verdict, warnings and pictures.

    In a notebook they appear under the cell. Elsewhere the words are printed, and the pictures
    open in a window if there is a screen. As with Matplotlib's ``show``, a script then waits
    until it is closed.

    Parameters
    ----------
    result : xarray.Dataset or path
        From `reconstruct` or `correlate`, or a stored ``result.nc`` or its folder.
    """
    result = as_result(result)
    if in_notebook():
        _under_the_cell(result)
    else:
        _in_a_terminal(result)


def as_result(given: xr.Dataset | Stored) -> xr.Dataset:
    """Return the result that is given, or that is stored at the given path."""
    is_path = isinstance(given, str | os.PathLike)
    result = open_result(Path(given)) if isinstance(given, str | os.PathLike) else given
    if not isinstance(result, xr.Dataset) or "counts" not in result or "used" not in result:
        what = given if is_path else f"This {type(given).__name__}"
        raise InputError(
            f"{what} is no result. Give what reconstruct or correlate returned, or the folder "
            "that it was saved in."
        )
    return result


def verdict_html(result: xr.Dataset, simulated: bool) -> str:
    """Return a result's verdict as a heading, above the rest of its summary and its warnings."""
    first, *rest = map(html.escape, summary(result))
    if simulated:
        rest.append(_SIMULATED)
    rest += [f"<b>Warning:</b> {html.escape(warning)}" for warning in _warnings(result)]
    lines = "".join(f"<li>{line}</li>" for line in rest)
    return f"<div {PLAIN}><h2>{first}</h2><ul>{lines}</ul></div>"


def _warnings(result: xr.Dataset) -> list[str]:
    return result.attrs.get("warnings", "").splitlines()


def _under_the_cell(result: xr.Dataset) -> None:
    from IPython.display import HTML, Image, display

    png = io.BytesIO()
    draw_sheet(result, with_words=False).savefig(png, format="png")
    for warning in _warnings(result):
        Notes.withdraw(warning)
    display(HTML(verdict_html(result, bool(result.attrs.get("simulated")))))
    display(Image(png.getvalue(), alt="The result's images, correlation and shifts"))


def _in_a_terminal(result: xr.Dataset) -> None:
    print(*summary(result), sep="\n")
    if result.attrs.get("simulated"):
        print(_SIMULATED)
    for warning in _warnings(result):
        print(f"Warning: {warning}")
    _, window_system = backend_registry.resolve_backend(plt.get_backend())
    if window_system is None:
        print('There is no screen for the pictures. sf.save(result, "out") writes them.')
    else:
        draw_sheet(result, with_words=False, new_figure=plt.figure)
        plt.show()
