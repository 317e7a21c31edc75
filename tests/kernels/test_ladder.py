"""Both versions of the ladder's steps, against dense products in NumPy."""

import numpy as np
import pytest
import torch
from helpers import close, d

from torchddp._core.tensors import sparse
from torchddp.kernels.ladder import Links, Logs, climb


@pytest.mark.parametrize("is_constant", [False, True])
@pytest.mark.parametrize("has_more", [False, True])
@pytest.mark.parametrize(
    ("lanes", "states", "pairs"), [(1, 9, 14), (1, 16, 16), (1, 3, 41), (2, 8, 7), (3, 9, 14), (4, 7, 8), (5, 9, 14)]
)
def test_steps_on_characteristic_functions(lanes, states, pairs, has_more, is_constant, is_compiled, rng):
    count, stride = 12, 4
    laws = 3 if has_more else pairs
    weights = rng.dirichlet(np.ones(pairs), states) * (rng.random((states, pairs)) < 0.5)
    target, law, which = rng.integers(states + 1, size=pairs), np.arange(pairs) % laws, np.arange(pairs) % 2
    loc, scale = rng.normal(size=laws) * 10.0 ** rng.integers(-3, 4, laws), 10.0 ** rng.uniform(-3, 1.5, laws)

    def logs(t):
        more = torch.stack([t * 0 + 1 + 0j, 1 / (1 - 1j * t)], 1) if has_more else None
        return Logs(-(t[:, None] * d(scale)[:, None]).square(), t[:, None] * d(loc)[:, None], more)

    t = d(rng.random((1, lanes))).expand(count, -1) if is_constant else d(rng.random((count, lanes)))
    start = np.exp(1j * rng.normal(size=(states + 1, lanes)))
    mixing = sparse(*map(torch.from_numpy, weights.nonzero()), d(weights[weights > 0]), weights.shape)
    extra = [torch.from_numpy(x) if has_more else None for x in (law, which)]
    found = climb(
        Links(mixing, torch.from_numpy(target), *extra), torch.from_numpy(start), t, logs, stride, is_compiled
    )
    phi = start.copy()
    for step, own in enumerate(t.numpy(), 1):
        factors = np.exp(1j * np.outer(loc, own) - np.outer(scale, own) ** 2)[law]
        phi[:states] = weights @ (factors / (1 - 1j * np.outer(which * has_more, own)) * phi[target])
        if step % stride == 0:
            close(found[step // stride - 1], phi[:states], atol=1e-13)


def test_a_function_that_is_not_known_stays_so(is_compiled):
    links = Links(sparse(*torch.arange(2).expand(2, -1), d([1.0, 1.0]), (2, 2)), torch.arange(2), None, None)

    def logs(t):
        return Logs(t[:, None] * d([[np.nan], [-1.0]]), t[:, None] * d([[0.0], [0.0]]))

    found = climb(links, torch.ones(2, 1, dtype=torch.complex128), d([[1.0], [2.0]]), logs, 2, is_compiled)[0, :, 0]
    assert found[0].isnan()
    close(found[1], np.exp(-3))


@pytest.mark.parametrize(("power", "lanes"), [(1.0, 1), (2.0, 1), (2.0, 3)])
def test_stable_laws_are_read_once_and_scaled(power, lanes, is_compiled, rng):
    states, positions = 11, np.linspace(-30, 1, 40)[:, None] + rng.random(lanes)
    weights, (loc, scale) = rng.dirichlet(np.ones(states), states), rng.random((2, states, 1))

    def logs(positions):
        t = positions.exp()[:, None]
        return Logs(-((t * d(scale)) ** power), t * d(loc))

    mixing = sparse(*map(torch.from_numpy, weights.nonzero()), d(weights.ravel()), weights.shape)
    links, phi = Links(mixing, torch.arange(states), None, None, power), np.ones((states, lanes), complex)
    found = climb(links, torch.from_numpy(phi), d(positions), logs, 1, is_compiled)
    for step, t in enumerate(np.exp(positions)):
        phi = weights @ (np.exp(1j * loc * t - (scale * t) ** power) * phi)
        close(found[step], phi, atol=1e-13)
