"""Continuous-wave SOFISM: from photon time tags to super-resolved images.

To learn how it works, read `scan.py`, `reference.py` and `pipeline.py`, in that order.
"""

import lazy_loader

__version__ = "0.1.0"

# __init__.pyi lists the public names. They load on first use, so ``sofism --help`` is quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
