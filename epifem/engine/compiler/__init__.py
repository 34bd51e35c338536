"""From formulas to vectorised numba kernels."""
