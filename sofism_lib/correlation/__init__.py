"""From photons to correlations: the gate, the bins, the filter and the detector pairs."""

from ..reference import transfer
from .dense import dense_correlation, highpass
from .photons import gap_histogram, traces

__all__ = ["dense_correlation", "gap_histogram", "highpass", "traces", "transfer"]
