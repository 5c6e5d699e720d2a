"""Draw the README's picture: python docs/picture.py."""

from pathlib import Path

import matplotlib.pyplot as plt

import sofism_lib as sf

result = sf.reconstruct(sf.simulate.scan(centre_nm=(2200, -6000), pixels=(64, 80)))
sf.plot.use_style()
figure, panels = plt.subplots(1, 2, figsize=(6.4, 3.05))
for axes, name in zip(panels, ("ism", "sofism"), strict=True):
    sf.plot.image(axes, result[name])
sf.plot.stamp(figure)
picture = Path(__file__).with_name("ism_and_sofism.png")
figure.savefig(picture, dpi=120, bbox_inches="tight", metadata={"Software": None})
