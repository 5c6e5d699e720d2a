"""Open JupyterLab on the notebooks."""

import json
import os
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from .._support import resources
from .._support.errors import InputError

# A double click opens a .py notebook as a notebook. The user's own settings stay as they are.
_SETTINGS = {
    "@jupyterlab/docmanager-extension:plugin": {"defaultViewers": {"python": "Jupytext Notebook"}},
    "@jupyterlab/apputils-extension:notification": {"fetchNews": "false"},
}


def lab(directory: str | os.PathLike[str] | None = None, arguments: Sequence[str] = ()) -> None:
    """Serve JupyterLab, opened on the start page, until it is shut down.

    Parameters
    ----------
    directory : path, optional
        Where to work. Notebooks and data that it lacks are copied there; no file is ever
        replaced. Default: the checkout itself or, after an install, ``sofism-notebooks``.
    arguments : sequence of str
        Further options for JupyterLab, such as ``["--no-browser", "--port=8890"]``.
    """
    from jupyterlab.labapp import LabApp

    default = "sofism-notebooks" if resources.IN_WHEEL else resources.NOTEBOOKS.parent
    root = Path(default if directory is None else directory).resolve()
    copy_out(root)
    with tempfile.TemporaryDirectory() as settings:
        Path(settings, "overrides.json").write_text(json.dumps(_SETTINGS), encoding="utf-8")
        ours = [f"--ServerApp.root_dir={root}", f"--LabApp.app_settings_dir={settings}"]
        ours.append("--LabApp.default_url=/lab/tree/notebooks/start_here.py")
        # Or the first autosave would change each notebook's header, which git shows as an edit.
        ours.append("--JupytextConfiguration.notebook_metadata_filter=-jupytext")
        LabApp.launch_instance([*ours, *arguments])


def copy_out(root: Path) -> None:
    """Copy the shipped notebooks and data that `root` lacks."""
    try:
        for file in resources.shipped_files():
            place = root / file.relative_to(resources.NOTEBOOKS.parent)
            place.parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileExistsError), place.open("xb") as copy:
                copy.write(file.read_bytes())
    except OSError as error:
        raise InputError(
            f"{root}: cannot copy the notebooks here ({error.strerror}). Choose a folder that you "
            "may write to."
        ) from None
