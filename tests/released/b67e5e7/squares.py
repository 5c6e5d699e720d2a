# %% tags=["parameters"]
side = 1
output_dir = "output"

# %%
import sofism_lib as sf

report = sf.runner.Report("squares", output_dir, simulated=False)
report.add("mine", "area", side**2)
report.table()
