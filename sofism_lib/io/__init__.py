"""Files and arrays in, a `Scan` out.

`reader` finds the files, and a module of `formats` decodes their records into events. `events`
indexes those, `markers` turns the markers into dwells, and `assemble` makes the scan. Names load
on first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
