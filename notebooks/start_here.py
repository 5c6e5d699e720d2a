# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Start here
#
# SOFISM is super-resolution optical fluctuation image scanning microscopy.
# It sharpens a confocal image twice: once because an array of small detectors sees the spot
# from several sides, and once more because dye molecules blink. These notebooks teach the method,
# and rebuild the analyses of *Continuous-Wave SOFISM with SPAD Array Detection* (Beck, Dadosh,
# Chen, Goliand and Oron, arXiv:2606.16508). Unless you give them files of your own, **their
# photons are simulated**.
#
# Open a notebook from this page, or with a double click in the file browser. Then press
# **Shift+Enter** to run one cell, or choose **Run ▸ Run All Cells**. The very first run takes
# longer, because it compiles the fast parts of the library.
#
# ## Learn the method
#
# You need to know what a confocal microscope is, and a little NumPy. Take the lessons in order.
#
# | Lesson | Its question |
# |---|---|
# | [1. Why blinking sharpens](learn/1_blinking.py) | How can a flicker part two spots? |
# | [2. An array sees parallax](learn/2_parallax.py) | Why use 23 detectors in place of a pinhole? |
# | [3. From photons to correlations](learn/3_correlations.py) | What else looks like blinking? |
# | [4. SOFISM](learn/4_sofism.py) | What do both ideas give together? |
# | [5. Plan an experiment](learn/5_planning.py) | Which power, dwell and repeats should I choose? |
# | [6. What a prior buys](learn/6_restoration.py) | When can I believe a deconvolved image? |
#
# ## Check the paper
#
# Each builds on those above it.
#
# | Notebook | Rebuilds |
# |---|---|
# | [pixel_reassignment](paper/pixel_reassignment.py) | Figs. 1 and S2: measuring the shifts |
# | [crosstalk](paper/crosstalk.py) | Fig. S1: the crosstalk gate |
# | [sparse_emitters](paper/sparse_emitters.py) | Figs. 2 and 3a: how fast AF647 blinks |
# | [scan_correlations](paper/scan_correlations.py) | Fig. 3b–d: correlations in a scan |
# | [binning_stability](paper/binning_stability.py) | Figs. 3e and S5: the best bin and delay |
# | [cell_sofism](paper/cell_sofism.py) | Fig. 4: microtubules in a cell |
# | [other_dyes](paper/other_dyes.py) | Fig. 5: CF568 and AF555 |
# | [resolution](paper/resolution.py) | Fig. S6 and Table S1: the gain in resolution |
# | [buffer_comparison](paper/buffer_comparison.py) | Table 1, Figs. S3 and S4: buffers |
#
# Three go beyond the paper. [kinetic_maps](kinetic_maps.py) separates two dyes of one colour and
# counts emitters. [restoration](restoration.py) asks what blinking buys over deconvolving the plain
# counts, and [third_order](third_order.py) correlates three detectors at a time.
#
# ## Look at a scan of your own
#
# [swept_beam](swept_beam.py) shows what to expect of an ordinary confocal, and which pixel time to
# choose.
#
# Open [scan_report](scan_report.py), set `input_path` in its first code cell to your file or
# folder, and run all cells. It tells you whether the scan holds blinking, and shows the images
# with their errors. Here a relative path starts in the notebook's own folder, so a scan that you
# put in `data/own/run_07` is `"../data/own/run_07"`.
