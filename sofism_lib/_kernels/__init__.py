"""All compiled code. Nothing here is needed to understand the method: see `reference`.

Kernels see plain arrays and check no index, so their callers must. They import only from this
folder.
"""

from numba.core import event

from .notice import Notice

event.register("numba:compile", Notice())
