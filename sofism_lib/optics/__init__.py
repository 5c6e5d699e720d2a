"""Point-spread functions and detector arrays, for the analysis and the simulator alike."""
