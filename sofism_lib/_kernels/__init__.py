"""All compiled code. Nothing here is needed to understand the method: see `reference`.

Kernels see plain arrays and check no index, so their callers must. They import only from this
folder.
"""
