"""The few hot loops, on plain tensors. Each is here in torch, and in `loops/` for Numba, behind one signature."""
