"""The container of our files: an uncompressed .npz with one JSON entry."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._core.files import atomic_writer
from ..._version import __version__

FORMAT_VERSION = 3
T = TypeVar("T")


def write(path: str | os.PathLike[str], kind: str, header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    text = json.dumps({"format": f"torchddp {kind}", "version": FORMAT_VERSION, "written_by": __version__, **header})
    arrays: dict[str, Any] = {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}
    with atomic_writer(path) as file:
        np.savez(file, header=np.frombuffer(text.encode(), dtype=np.uint8), **arrays)


def read(
    path: str | os.PathLike[str],
    kind: str,
    device: torch.device,
    build: Callable[[dict[str, Any], dict[str, Tensor]], T],
    data: bytes | None = None,
) -> T:
    """`build(header, tensors)` of the file, or of its `data`. Whatever is wrong with that becomes one ValueError."""
    damaged = f"{os.fspath(path)} is damaged, or is not a torchddp {kind}"
    failures = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, IndexError, TypeError, ValueError, AttributeError)
    with open(path, "rb") if data is None else io.BytesIO(data) as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(_entry(archive, "header.npy").tobytes())
                found, version = header["format"], int(header["version"])
                is_readable = found == f"torchddp {kind}" and version <= FORMAT_VERSION
                names = [name for name in archive.namelist() if name != "header.npy" and is_readable]
                arrays = {name.removesuffix(".npy"): _entry(archive, name) for name in names}
            if is_readable:
                return build(header, {name: torch.from_numpy(array).to(device) for name, array in arrays.items()})
        except (*failures, RuntimeError, OSError, MemoryError, SyntaxError) as error:
            raise ValueError(f"{damaged} ({type(error).__name__}: {error}); restore it or solve again") from error
    if found != f"torchddp {kind}":
        raise ValueError(f"{os.fspath(path)} holds a {found}, not a torchddp {kind}")
    raise ValueError(
        f"{os.fspath(path)} has format version {version}, from a newer torchddp ({header.get('written_by')}); "
        f"this one reads up to version {FORMAT_VERSION}. Upgrade torchddp"
    )


def _entry(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as entry:
        try:
            array = np.lib.format.read_array(entry, allow_pickle=False)
        except Exception as error:  # NumPy's parser of array headers raises many kinds
            raise ValueError(f"{name}: {error}") from error
        if entry.read(1):  # reading to the end also verifies the checksum
            raise ValueError(f"{name} is longer than its array")
    return array
