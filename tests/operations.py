"""Counting torch's operations, and those of them that would wait for a GPU."""

from torch.utils._python_dispatch import TorchDispatchMode

WAITING = ("_local_scalar_dense", "nonzero", "unique", "masked_select", "equal")


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.count = self.syncs = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        self.syncs += any(name in str(function) for name in WAITING)
        return function(*args, **(kwargs or {}))
