"""Plumbing with no physics in it: errors, records, labels, limits, output and workers."""
