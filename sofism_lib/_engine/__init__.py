"""The work on photons: the plan, the choice of detectors, and the passes over the blocks."""
