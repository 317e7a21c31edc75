"""Optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str, instead: str = "") -> ModuleType:
    """Import `module`, or say which extra brings it, and what the user can do `instead`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(missing(module, extra) + (f" (or {instead})" if instead else "")) from error


def missing(module: str, extra: str) -> str:
    return f"this needs {module.split('.')[0]}; in the torchddp checkout run: pip install '.[{extra}]'"
