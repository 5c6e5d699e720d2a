"""What `Report.audit` does for each of the paper's notebooks.

Each audit takes what its notebook computed. It scores the paper's claims, runs the controls, and
records the rows of results.csv. It returns the answer to the notebook's question, and the reason.
"""

from collections.abc import Callable

from .array import crosstalk, pixel_reassignment
from .bins import binning_stability
from .blinking import buffer_comparison, scan_correlations, sparse_emitters
from .dips import cell_sofism, other_dyes
from .gains import resolution

AUDITS: dict[str, Callable[..., tuple[bool | None, str]]] = {
    audit.__name__: audit
    for audit in (
        binning_stability,
        buffer_comparison,
        cell_sofism,
        crosstalk,
        other_dyes,
        pixel_reassignment,
        resolution,
        scan_correlations,
        sparse_emitters,
    )
}
