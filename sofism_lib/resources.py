"""Find the notebooks and the data, in a checkout or inside an installed wheel."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
IN_WHEEL = (_PACKAGE / "_shipped").is_dir()
_ROOT = _PACKAGE / "_shipped" if IN_WHEEL else _PACKAGE.parent
NOTEBOOKS = _ROOT / "notebooks"
DATA = _ROOT / "data"
