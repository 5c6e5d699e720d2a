"""From photons to correlations: the gate, the bins, the filter and the detector pairs."""

from ..reference import transfer
from .photon_traces import dense_correlation, gap_histogram, highpass, traces

__all__ = ["dense_correlation", "gap_histogram", "highpass", "traces", "transfer"]
