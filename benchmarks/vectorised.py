"""Count the vector instructions in the machine code of each inner loop. Fails if one has none."""

import os
import re
import sys
import tempfile

# Cached kernels have no assembly to show, so compile them afresh.
with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
    import sofism_lib as sf
    from sofism_lib._kernels import jit

    jit.inner = jit.kernel  # so that each loop has machine code of its own
    from sofism_lib._kernels import bicubic, pair_curves, pair_sums, photon_pairs

    sf.reconstruct(sf.simulate.scan(pixels=(8, 9), repeats=1), method="paper")

# Packed adds and multiplies on x86, and their like on Arm.
PACKED = re.compile(
    r"\bv?(padd[bwd]|(add|sub|mul|fn?m(add|sub)\d+)p[sd])\b|\b(f?add|fml[as])\b.*\bv\d+\."
)
loops = [
    photon_pairs._add_windows,
    photon_pairs.add_weighted_windows,
    photon_pairs.project,
    pair_curves._filter_terms,
]
loops += [
    pair_curves.pair_curves,
    pair_sums._running_sums,
    pair_sums._subtract_filter,
    bicubic.spread,
]
found = {
    loop.__name__: min(len(PACKED.findall(code)) for code in loop.inspect_asm().values())
    for loop in loops
}
print(*(f"{name}: {count} vector instructions" for name, count in found.items()), sep="\n")
sys.exit(not all(found.values()))
