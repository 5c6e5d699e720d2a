"""How the user made their batch and their sweep. It works in the folder that it is given."""

import os
import shutil
import sys
from pathlib import Path

import sofism_lib as sf

here = Path(__file__).resolve().parent
os.chdir(sys.argv[1])
for name, seed in (("cell_1", 1), ("cell_2", 2)):
    sf.simulate.write(name, here / "recipe.toml", seed=seed, pixels=(6, 8), repeats=1)
Path("empty").mkdir(exist_ok=True)
sf.batch(["cell_1", "cell_2", "empty"], "batch", bin_us=50, restore=False)

shutil.copy(here / "squares.py", ".")
Path("sides.toml").write_text("[sweep]\nside = [2, 3]\n", encoding="utf-8")
sf.runner.run("squares.py", "sweep", parameter_file="sides.toml")
