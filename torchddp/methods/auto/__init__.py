"""The default method, and the four strategies that it chooses from."""

from .choice import Auto

__all__ = ["Auto"]
