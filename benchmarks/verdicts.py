"""Count wrong verdicts on random simulated scans: python benchmarks/verdicts.py [--first-seed N].

300 scans do not blink, and have vibration, laser noise or a ripple. 100 blink clearly. A third
of each are continuous. docs/method.md quotes the table.
"""

import argparse
import logging
from collections.abc import Iterator
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd

import sofism_lib as sf

CLEAR = 10  # standard errors, from which a scan counts as blinking clearly
EXTENDED = ("cell", "filament", "line pairs")


def random_scan(seed: int, blinks: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a recipe's overrides, and what describes them."""
    rng = np.random.default_rng([seed, blinks])
    kind = str(rng.choice([*EXTENDED, "points", "one point"]))
    side = int(rng.choice([8, 12, 16, 24, 32]))
    where = rng.uniform(-20, 20, (1 if kind == "one point" else 4, 2)) * side
    angle = {"angle_deg": rng.uniform(0, 180), "size_um": 4, "unevenness": 0.3}
    sample = {
        "cell": {"kind": "cell", "size_um": 6, "filaments": 30, "depth_nm": 600},
        "filament": angle,
        "line pairs": angle | {"kind": "line_pairs", "distances_nm": rng.uniform(150, 500)},
    }.get(kind) or {
        "kind": "points",
        "points_nm": where / (4 if kind == "one point" else 1),
        "brightness": rng.uniform(0.5, 2, len(where)),
        "labels": int(rng.choice([1, 4, 15])),
    }
    faults = ["vibration", "laser noise", "ripple", "both"] + ["none"] * (8 if blinks else 0)
    fault, scanner = str(rng.choice(faults)), {}
    if fault in ("vibration", "both"):
        scanner["vibration_nm"] = np.exp(rng.uniform(np.log(3), np.log(30)))
        scanner["vibration_us"] = rng.choice([200, 1000, 3000])
    if fault in ("laser noise", "both"):
        scanner |= {"laser_noise": rng.uniform(0.01, 0.08), "laser_noise_us": rng.uniform(20, 400)}
    if fault == "ripple":
        scanner |= {"ripple": rng.uniform(0.01, 0.1), "ripple_hz": 10 ** rng.uniform(2.5, 4.5)}
    timing: dict[str, Any] = {"repeats": int(rng.integers(1, 4))}
    if rng.random() < 1 / 3:
        dwell_ms = float(rng.choice([0.004, 0.02, 0.1, 1]))
        timing = {
            "dwell_ms": dwell_ms,
            "repeats": min(round(10 / dwell_ms), 1000) if dwell_ms < 1 else 4,
        }
        scanner |= {"beam": "swept", "wobble_nm": 0, "drift_nm": 0}
    given = timing | {"pixels": (side, side + 3), "sample": sample | {"seed": seed}}
    given |= {"scanner": scanner, "optics": {"ideal": bool(rng.integers(2))}}
    given["dye"] = {} if blinks else {"times_us": []}
    beam = scanner.get("beam", "stepped")
    return given, {"seed": seed, "blinks": blinks, "kind": kind, "fault": fault, "beam": beam}


def judged(case: tuple[int, bool]) -> dict[str, Any]:
    logging.disable(logging.WARNING)
    given, about = random_scan(*case)
    with sf.workers(threads=1):
        data = sf.correlate(sf.simulate.scan("filament", seed=case[0], **given))
    found = {name: data.attrs[name] for name in ("verdict", "significance", "artefact")}
    warned = "Vibration" in data.warnings or "laser noise rather" in data.warnings
    return about | found | {"doubt": bool(data.verdict_doubt), "warned": warned}


def blinking_clearly(rows: Iterator[dict[str, Any]], count: int) -> list[dict[str, Any]]:
    clear = (row for row in rows if row["significance"] > CLEAR)
    return [row for _, row in zip(range(count), clear, strict=False)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=10_000)
    first = parser.parse_args().first_seed
    with get_context("spawn").Pool() as pool:
        rows = pool.map(judged, [(first + n, False) for n in range(300)], 1)
        rows += blinking_clearly(pool.imap(judged, [(first + n, True) for n in range(999)]), 100)
    table = pd.DataFrame(rows)
    table["outcome"] = table["verdict"] + np.where(table["doubt"], ", with a doubt", "")
    table.loc[table["artefact"] != "", "outcome"] = "no blinking: an artefact"
    sound = table["kind"].isin(EXTENDED) & (table["fault"] == "none")
    table["group"] = np.select(
        [~table["blinks"], sound],
        ["non-blinking", "blinking, extended, no fault"],
        "other blinking",
    )
    print("From simulated photons")
    print(pd.crosstab(table["outcome"], table["group"]).to_string())
    print("False warnings without a fault:", table["warned"][table["fault"] == "none"].sum())
    wrong = (table["outcome"] == "blinking") & ~table["blinks"]
    wrong |= (table["blinks"] & (table["artefact"] != "")) | (sound & table["doubt"])
    print(table[wrong].to_string())
