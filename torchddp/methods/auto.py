"""The default method."""

from .. import sizes
from .._core.tensors import brief, positive_number
from .base import Method

# Below this, float64 cannot carry a CDF through the Fourier inversion, and particles would be too many.
_FINEST, _COARSEST = 1e-7, 0.25


class Auto(Method):
    """Solves each state by the first strategy that suits its kind of law; `Result.strategy` says which were used.

    Unless it warns, each state's CDF is within `accuracy` of the truth, an outcome that likely is an exact atom,
    quantiles hold down to the level 1e-6, and the mean is kept. docs/accuracy.md has the promise in full.

    Args:
        size: the particles a state in `.returns`, as an int or a function of the step. By default as many as the
            accuracy needs. With a size, the promise holds only if `accuracy` is given too.
        accuracy: 1e-3 by default.
        prove: also prove the promise where that can be done. `Result.proved` says where it was.
    """

    def __init__(self, size: sizes.Size | None = None, *, accuracy: float | None = None, prove: bool = False) -> None:
        super().__init__(size)
        if not isinstance(prove, bool):
            raise TypeError(f"prove is {brief(prove)}; give True or False")
        # It changes no step, so it is no part of the name that a checkpoint is matched by.
        self._prove = prove
        self.accuracy = None if accuracy is None else positive_number(accuracy, "accuracy")
        if self.accuracy is not None and not _FINEST <= self.accuracy <= _COARSEST:
            raise ValueError(f"accuracy is {self.accuracy:g}; give a number from {_FINEST:g} to {_COARSEST:g}")

    @property
    def prove(self) -> bool:
        return self._prove
