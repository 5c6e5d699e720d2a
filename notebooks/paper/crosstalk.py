# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Does a 10 ns gate remove the crosstalk?
#
# An avalanche in one element can set off its neighbour. The two counts look like correlated light,
# which is just what SOFISM measures. The paper's Fig. S1 finds them as a narrow peak below 10 ns in
# the gaps between photons, and drops every photon that close to one of another detector.
#
# Unless `input_path` names a measurement, **the photons here are simulated**, with a chance and a
# delay of crosstalk that are assumed. So the peak is an input; this shows that the gate removes it,
# and at what price.

# %% tags=["parameters"]
gate_ns = 10.0
longest_gap_ns = 50.0
power_uw = 3.0
repeats = 5
pixels = [32, 64]
sample_seed = 329  # draws the cell; this one was picked for what it shows
seed = 0  # draws the photons

input_path = None  # a scan or a point measurement of your own
step_nm = None  # type: float|None  the pixel size, where files do not store it
dwell_ms = None  # type: float|None  the time on each pixel, likewise
clock_mhz = None  # type: float|None  the clock of SPAD23 files
read_options = {}  # any other option of sf.read, such as {"serpentine": True}

quick = False  # a small simulation, to show that everything runs
output_dir = "output"

# %%
import numpy as np

import sofism_lib as sf

if quick:
    pixels, repeats = np.minimum(pixels, 24).tolist(), 1
study = sf.paper.Study("crosstalk", globals())
scan = study.scan(point=None)
if scan.native_bin_ps or scan.images is not None:
    raise sf.InputError(f"{scan.name}: it holds no photon's own time. Give a file of time tags.")

# %% [markdown]
# ## The gaps between photons
#
# Independent photons are as likely to be 1 ns apart as 30 ns, so their histogram is nearly flat.
# A line through its far half tells how many short gaps are accidental. What stands above that
# line is crosstalk. (Under a pulsed laser the histogram is a comb, and this does not hold.)

# %%
bins = {"longest_ns": max(longest_gap_ns, 2 * gate_ns, 10), "step_ns": 0.5}
before, after = (sf.correlation.gap_histogram(scan, gate, **bins) for gate in (0, gate_ns))
peak = sf.paper.gap_peak(before)
gates = {"Before the gate": 0, "After the gate": gate_ns}
raw, gated = sf.paper.for_each(
    lambda gate: sf.correlate(scan, study.settings, gate_ns=gate, curve_us=25), gates
).values()
results = {0: raw, gate_ns: gated}
study.figure(
    sf.paper.figures.gaps(before, after, peak.accidental, results),
    "figS1",
    f"""(a) Gaps between successive photons on different detectors, before and after the
    {gate_ns:g} ns gate (dashed). (b) Beyond the paper: the cross-correlation with and without the
    gate. The images leave out zero delay.""",
)

# %% [markdown]
# Both counts of a crosstalk pair nearly always fall into one bin, so they raise the correlation at
# zero delay. The gate takes them, but also the true pairs that happen to be as close. That is why
# zero delay ends up too low.
#
# ## Is the gate wide enough, and what does it cost?

# %%
photons = float(raw["counts"].sum())
lost = 100 * (1 - float(gated["counts"].sum()) / photons)
kept_ms = raw["correlation"].attrs["trace_bins"] * raw.attrs["bin_us"] / 1e3
percent = 100 * kept_ms / scan.dwell_ms / photons  # gaps are counted in the trimmed ends too
share = sf.paper.Estimate(percent * peak.excess.value, percent * peak.excess.error)

covered = peak.reach_ns <= gate_ns
grounds = "An assumed delay of crosstalk. " if study.simulated else ""
study.finding(
    "figS1",
    "The gate covers the crosstalk peak",
    covered,
    f"""{grounds}The peak falls to a tenth by {peak.reach_ns:g} ns; the gate drops {lost:.1f} % of
    the photons.""",
    kind="input",
    claimed=True,
)

# %% [markdown]
# ## The numbers beside the paper's

# %% jupyter={"source_hidden": true}
assumed = {"kind": "input", "why": "The simulator's crosstalk is assumed."}
limit = f"below {sf.paper.published('figS1')['peak_below_ns']}"
name = "Gap at which the peak has fallen to a tenth"
study.add("figS1", name, peak.reach_ns, unit="ns", paper=limit, **assumed)
name = "Crosstalk pairs for each photon"
study.add("figS1", name, share.value, unit="%", error=share.error, **assumed)
note = "Accidental pairs go too."
study.add("figS1", "Photons that the gate drops", lost, unit="%", note=note, kind="input")
for gate, data in results.items():
    name = f"Zero delay against the next, {'after' if gate else 'before'} the gate"
    study.add("figS1", name, data["correlation"][0] / data["correlation"][1], kind="input")
study.table()

# %% [markdown]
# ## Conclusion

# %%
study.conclude(
    covered,
    f"""Crosstalk follows {share:.3f} % of the photons, and its peak has fallen to a tenth at
    {peak.reach_ns:g} ns. A gate of {gate_ns:g} ns costs {lost:.1f} % of the photons.""",
)
