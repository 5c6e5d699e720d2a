"""Run s2ISM for restoration.py, in an environment of its own: python THIS IN.npz OUT.npy."""

import sys

import numpy as np
import torch
from s2ism.s2ism import max_likelihood_reconstruction

STEPS = [25, 50, 100, 200, 350, 500, 750, 1000, 1500]  # 2000 gain about 1 % more
MARGIN = 3  # pixels, which lessen its errors at the edge

torch.set_num_threads(1)
given = np.load(sys.argv[1])
counts = np.pad(given["counts"], [(0, 0), (MARGIN, MARGIN), (MARGIN, MARGIN)], "edge")
planes, *_ = max_likelihood_reconstruction(
    np.moveaxis(counts, 0, -1).astype(np.float32),
    np.moveaxis(given["psfs"], 1, -1).astype(np.float32),
    max_iter=STEPS[-1],
    rep_to_save="all",
    process="cpu",
)
np.save(sys.argv[2], np.asarray(planes)[STEPS, 0, MARGIN:-MARGIN, MARGIN:-MARGIN])
