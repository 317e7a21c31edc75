"""The kernels as loops for Numba. Only `compiled.py` imports these, since importing Numba takes time."""
