"""Shielding our arithmetic from a training script's TF32 and autocast."""

import contextlib
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Products keep all the digits of their dtype in the block. The caller's settings are put back."""
    if torch.compiler.is_compiling():
        yield
        return
    with contextlib.ExitStack() as stack:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                torch.set_autocast_enabled(device, False)
                stack.callback(torch.set_autocast_enabled, device, True)
        if hasattr(torch.backends, "fp32_precision"):
            # Since torch 2.9 these are the settings, and the older calls only write to them.
            for backend in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):  # type: ignore[attr-defined]
                if (before := backend.fp32_precision) not in ("ieee", "none"):
                    backend.fp32_precision = "ieee"
                    stack.callback(setattr, backend, "fp32_precision", before)
        elif (before := torch.get_float32_matmul_precision()) != "highest":
            torch.set_float32_matmul_precision("highest")
            stack.callback(torch.set_float32_matmul_precision, before)
        yield
