"""Point-spread functions and their transforms."""

import numpy as np

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))  # of a Gaussian
