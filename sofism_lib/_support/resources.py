"""Find the notebooks and the data, in a checkout or inside an installed wheel."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
IN_WHEEL = (_PACKAGE / "_shipped").is_dir()
_ROOT = _PACKAGE / "_shipped" if IN_WHEEL else _PACKAGE.parent
NOTEBOOKS = _ROOT / "notebooks"
DATA = _ROOT / "data"


def shipped_files() -> list[Path]:
    """List the notebooks and the data, without a user's own files or Jupyter's leavings."""
    files = [*NOTEBOOKS.rglob("*.py"), *DATA.glob("*.toml"), *DATA.glob("recipes/**/*.toml")]
    files += [*DATA.glob("README.md"), *DATA.glob("*/README.md")]
    return sorted(file for file in files if ".ipynb_checkpoints" not in file.parts)
