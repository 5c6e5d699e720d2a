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
input_path = None  # a scan or a point measurement of your own
step_nm = None  # type: float|None  the pixel size, where files do not store it
dwell_ms = None  # type: float|None  the time on each pixel, likewise
clock_mhz = None  # type: float|None  the clock of SPAD23 files
read_options = {}  # any other option of sf.read, such as {"serpentine": True}
gate_ns = 10.0
longest_gap_ns = 50.0
pixels = [32, 64]  # this and the next two apply to the simulation
power_uw = 3.0
repeats = 5
seed = 0
quick = False  # a small simulation, to show that everything runs
output_dir = "output"

# %%
import matplotlib.pyplot as plt
import numpy as np

import sofism_lib as sf

sf.plot.use_style()
options = {"step_nm": step_nm, "dwell_ms": dwell_ms, "clock_mhz": clock_mhz} | read_options
if quick:
    pixels, repeats = np.minimum(pixels, 24).tolist(), 1

acquisition = {"pixels": pixels, "power_uw": power_uw, "repeats": repeats}
scan = sf.paper.scan(input_path, options, "af647_cell", seed, point=None, **acquisition)
if scan.native_bin_ps or scan.images is not None:
    raise sf.InputError(f"{scan.name}: it holds no photon's own time. Give a file of time tags.")
report = sf.paper.Report("crosstalk", output_dir, seed, scan)
scan

# %% [markdown]
# ## The gaps between photons
#
# Independent photons are as likely to be 1 ns apart as 30 ns, so their histogram is nearly flat.
# A line through its far half tells how many short gaps are accidental. What stands above that
# line is crosstalk. (Under a pulsed laser the histogram is a comb, and this does not hold.)

# %%
longest_gap_ns = max(longest_gap_ns, 2 * gate_ns, 10)
before = sf.correlation.gap_histogram(scan, 0, longest_ns=longest_gap_ns, step_ns=0.5)
after = sf.correlation.gap_histogram(scan, gate_ns, longest_ns=longest_gap_ns, step_ns=0.5)

gap = before["gap"].values
far, gated = gap > longest_gap_ns / 2, gap < gate_ns
line, spread = np.polyfit(gap[far], before[far], 1, cov=True)
accidental = np.polyval(line, gap)
excess = np.where(far, 0, before - accidental)
lever = np.array([gap[~far].sum(), (~far).sum()])
excess_error = np.sqrt(float(before[~far].sum()) + lever @ spread @ lever)
has_peak = excess.sum() > 5 * excess_error
reach_ns = (
    gap[np.argmax((excess < 0.1 * excess.max()) & (gap > gap[excess.argmax()]))]
    if has_peak
    else None
)

# %% [markdown]
# ## What the gate does to the correlation
#
# Both counts of a crosstalk pair nearly always fall into one bin, so they raise the correlation at
# zero delay. The gate takes them, but also the true pairs that happen to be as close.

# %%
settings = sf.paper.settings(curve_us=25)
results = {gate: sf.correlate(scan, settings, gate_ns=gate) for gate in (0, gate_ns)}
photons = {gate: float(data["counts"].sum()) for gate, data in results.items()}

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(7.2, 2.9))
edges = np.append(gap - 0.25, gap[-1] + 0.25)
left.stairs(before, edges, fill=True, color="#F0C4A0", label="before the gate")
left.stairs(
    after, edges, baseline=None, color="C0", lw=1.2, zorder=3, clip_on=False, label="after the gate"
)
left.plot(gap, accidental, "k:", lw=1, label="accidental")
left.axvline(gate_ns, color="0.4", ls="--", lw=0.8)
left.set(xlabel="Gap to the next photon, on another detector (ns)", ylabel="Gaps in 0.5 ns")
left.set(xlim=(0, edges[-1]), ylim=(0, None))
left.ticklabel_format(axis="y", style="plain")
left.legend()
for (gate, data), colour in zip(results.items(), ("C1", "C0"), strict=False):
    label = "after the gate" if gate else "before the gate"
    right.plot(data["delay"], data["correlation"], "o-", color=colour, label=label)
right.set(xlabel="Delay (µs)", ylabel="Cross-correlation (counts² / bin²)")
right.legend()
sf.plot.letters([left, right])
report.figure(
    figure,
    "figS1",
    f"""(a) Gaps between successive photons on different detectors, before and after the
    {gate_ns:g} ns gate (dashed). (b) Beyond the paper: the cross-correlation with and without the
    gate. The images leave out zero delay.""",
)

# %% [markdown]
# ## The numbers beside the paper's

# %%
limit_ns = sf.paper.published("figS1")["peak_below_ns"]
assumed = {"kind": "input", "why": "The simulator's crosstalk is assumed."}
report.add(
    "figS1",
    "Gap at which the peak has fallen to a tenth",
    reach_ns,
    unit="ns",
    paper=f"below {limit_ns}",
    **assumed,
)
in_dwells = (
    photons[0]
    * scan.dwell_ms
    / (results[0]["correlation"].attrs["trace_bins"] * results[0].attrs["bin_us"] / 1e3)
)
share, error = 100 * excess.sum() / in_dwells, 100 * excess_error / in_dwells
report.add("figS1", "Crosstalk pairs for each photon", share, unit="%", error=error, **assumed)
lost = 100 * (1 - photons[gate_ns] / photons[0])
report.add(
    "figS1",
    "Photons that the gate drops",
    lost,
    unit="%",
    note="Accidental pairs go too.",
    kind="input",
)
for gate, data in results.items():
    quantity = f"Zero delay against the next, {'after' if gate else 'before'} the gate"
    report.add("figS1", quantity, data["correlation"][0] / data["correlation"][1], kind="input")
report.finding(
    "figS1",
    "The gate covers the crosstalk peak",
    has_peak and reach_ns <= gate_ns,
    f"the peak holds {excess.sum():,.0f} ± {excess_error:,.0f} gaps, and "
    f"{int(after[gated].sum())} gaps are left inside the gate",
    kind="input",
)
report.table()
