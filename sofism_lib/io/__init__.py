"""Files and arrays in, a `Scan` out.

Each format's module decodes chunks of records into events. `events` indexes the chunks, `lines`
and `grid` turn the markers into dwells, and `assemble` makes the scan. Names load on first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
