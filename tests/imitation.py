"""CUDA's documented behaviour, imitated on the CPU.

Within `imitated_cuda()`, tensors on "cuda" claim that device, refuse to mix with host tensors or become NumPy arrays,
add in a shuffled order, and divide by a number through its reciprocal. Fresh memory holds NaN, and a sparse product
scales its output by beta even if that is 0.
"""

import collections
import contextlib
import math
import traceback
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

CUDA = torch.device("cuda", 0)
# These make the host wait for the device: they read a value, or the size of their result depends on one.
WAITING = {
    "item",
    "tolist",
    "__bool__",
    "__int__",
    "__float__",
    "__index__",
    "__format__",
    "equal",
    "allclose",
    "nonzero",
}
WAITING |= {"unique", "unique_consecutive", "masked_select", "bincount", "repeat_interleave", "isin"}
UNINITIALISED = {"empty", "empty_like", "new_empty"}
DIVIDING = {"div": "mul", "div_": "mul_", "__truediv__": "mul", "__itruediv__": "mul_", "true_divide": "mul"}


def is_there(value):
    return isinstance(value, Tensor) and getattr(value, "on_imitated_device", False)


def _is_device(value):
    return isinstance(value, torch.device) or (isinstance(value, str) and value.startswith(("cpu", "cuda")))


def _marked(value):
    if isinstance(value, Tensor):
        value.on_imitated_device = True
    elif isinstance(value, tuple | list):
        for part in value:
            _marked(part)
    return value


class Imitation(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        #: By the line that caused them.
        self.waits, self.operations, self.copied_to_host = collections.Counter(), 0, 0
        self.order = torch.Generator().manual_seed(int(torch.randint(1 << 30, ())))

    def _wait(self):
        frames = [frame for frame in traceback.extract_stack(limit=8) if "torchddp" in frame.filename]
        self.waits[f"{frames[-1].filename.rpartition('torchddp')[2]}:{frames[-1].lineno}" if frames else "test"] += 1

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        if name == "__get__":
            return self._attribute(function, args[0])
        if name in ("to", "cpu", "cuda"):
            return self._moved(name, args, kwargs)
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        is_on_device, asked = any(map(is_there, tensors)), kwargs.get("device")
        if asked is not None:
            goes, kwargs["device"] = torch.device(asked).type == "cuda", "cpu"
            out = function(*args, **kwargs)
            out = out.clone() if any(out is x for x in tensors) and goes != is_there(out) else out
            return _marked(self._fresh(name, out)) if goes else out
        if not is_on_device:
            return function(*args, **kwargs)
        self._check(name, args, tensors)
        self.operations += name not in ("dim", "numel", "__len__", "size", "stride", "__hash__", "is_floating_point")
        return _marked(self._fresh(name, self._as_a_gpu_would(function, name, args, kwargs)))

    def _attribute(self, getter, tensor):
        answers = {"device": CUDA, "is_cuda": True, "is_cpu": False}
        if is_there(tensor) and (name := getter.__self__.__name__) in answers:
            return answers[name]
        return _marked(getter(tensor)) if is_there(tensor) else getter(tensor)

    def _moved(self, name, args, kwargs):
        tensor, given = args[0], [*args[1:], *kwargs.values()]
        places = [
            torch.device(x).type == "cuda" if _is_device(x) else is_there(x)
            for x in given
            if _is_device(x) or isinstance(x, Tensor)
        ]
        goes = places[0] if places else {"cpu": False, "cuda": True}.get(name, is_there(tensor))
        args, kwargs = tree_map(lambda x: "cpu" if _is_device(x) else x, (args, kwargs))
        out = Tensor.to(*args, **kwargs) if name == "to" else tensor
        if goes != is_there(tensor):
            out = out.clone()
            if not goes:
                self._wait()
                self.copied_to_host += out.numel()
        return _marked(out) if goes else out

    def _check(self, name, args, tensors):
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        is_indexing = name in ("__getitem__", "__setitem__")
        if is_indexing:  # indices may come from the host, but must not go there
            tensors = [args[0], *(x for x in args[2:] if isinstance(x, Tensor))]
            if not is_there(args[0]):
                raise RuntimeError("indices should be either on cpu or on the same device as the indexed tensor")
        if name != "copy_" and any(not is_there(x) and x.dim() for x in tensors):
            raise RuntimeError(f"{name}: expected all tensors to be on the same device, but found cuda:0 and cpu")
        has_mask = is_indexing and any(isinstance(x, Tensor) and x.dtype == torch.bool for x in tree_leaves(args[1]))
        if name in WAITING or (has_mask and (name == "__getitem__" or isinstance(args[2], Tensor))):
            self._wait()

    def _as_a_gpu_would(self, function, name, args, kwargs):
        if name in DIVIDING and isinstance(args[0], Tensor) and isinstance(args[1], int | float) and not kwargs:
            return getattr(args[0], DIVIDING[name])(1 / args[1] if args[1] else math.inf)
        if name.startswith(("index_add", "scatter_add")) and args[0].is_floating_point():
            out, axis, index, source = args
            order = torch.randperm(index.shape[axis if "scatter" in name else 0], generator=self.order, device="cpu")
            args = (
                out,
                axis,
                index.index_select(axis if "scatter" in name else 0, order),
                source.index_select(axis, order),
            )
        if name == "addmm" and kwargs.get("beta") == 0:
            return function(args[0].mul_(0), *args[1:], **kwargs | {"beta": 1})
        return function(*args, **kwargs)

    @staticmethod
    def _fresh(name, out):
        return (
            out.fill_(math.nan if out.is_floating_point() or out.is_complex() else 1) if name in UNINITIALISED else out
        )


@contextlib.contextmanager
def imitated_cuda(free=8 << 30):
    """Yields the `Imitation`, which counts operations and waits."""
    generator = torch.Generator

    class HostGenerator:
        def __new__(cls, device=None):
            return generator()

    answers = {"device_count": 1, "current_device": 0, "mem_get_info": (free, 16 << 30), "get_device_name": "imitation"}
    with contextlib.ExitStack() as stack:
        for name, answer in (answers | {"memory_reserved": 3 << 20, "memory_allocated": 1 << 20}).items():
            stack.enter_context(mock.patch.object(torch.cuda, name, return_value=answer))
        imitation = Imitation()
        stack.enter_context(mock.patch.object(torch, "Generator", HostGenerator))
        stack.callback(forget_tables)
        forget_tables()
        yield stack.enter_context(imitation)


def forget_tables():
    """Tables that are kept for each device must not outlive the imitation."""
    from torchddp.bellman.particles import boxes
    from torchddp.laws import spacing

    boxes._chebyshev.cache_clear()
    spacing._levels.cache_clear()
