"""Numba kernels: C-ordered arrays of one float type in, arrays out. `runtime/jit.py` starts them on the threads.

Images are (rows, cols, bands), so that loops run along the bands. Cores are (C, L1, L2), so that each
spectral plane is one matrix that stays in a core's cache.
"""
