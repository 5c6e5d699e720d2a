"""Continuous scanning: photons are correlated along each line, and not within each dwell."""
