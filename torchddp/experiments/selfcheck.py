"""`torchddp selfcheck`: every strategy on a device, against known answers and against the CPU."""

import math
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from .. import agents, gallery, risk
from .._core.tensors import CPU, F64, resolve_device, resolve_dtype
from .._core.warnings import AccuracyWarning
from .._version import __version__
from ..control.optimize import optimize
from ..io.report import aligned
from ..methods.cdp import CDP
from ..methods.qsp import QSP
from ..model.mdp import MDP
from ..solver.evaluate import evaluate

# What is allowed between the truth and a device, in a CDF or in a value.
_TOLERANCE = 1e-3


class Case(NamedTuple):
    name: str
    #: The figures on a device and in a dtype, and the strategy that gave them.
    run: Callable[[torch.device, torch.dtype], tuple[Tensor, str]]
    truth: np.ndarray
    strategy: str


def _cdf_case(name: str, strategy: str, mdp: MDP, x: np.ndarray, truth: np.ndarray, **options: object) -> Case:
    def run(device: torch.device, dtype: torch.dtype) -> tuple[Tensor, str]:
        result = evaluate(mdp, device=device, dtype=dtype, **options)  # type: ignore[arg-type]
        return result.smoothed[0].cdf(x), result.strategy

    return Case(name, run, truth, strategy)


def _cases() -> Iterator[Case]:
    levels, counts = np.linspace(0.02, 0.98, 25), np.arange(25)
    for family, gamma in (("normal", 0.99), ("cauchy", 0.7)):
        truth = gallery.cycle_returns(family, gamma)
        x = truth.icdf(torch.from_numpy(levels)[:, None])[:, 0].numpy()
        yield _cdf_case(f"{family} cycle", "spectrum", getattr(gallery, f"{family}_cycle")(gamma), x, levels)
    yield _cdf_case(
        "cauchy cycle, fast kernel",
        "QSP",
        gallery.cauchy_cycle(),
        x,
        levels,
        method=QSP(3000),
        iterations=45,
        kernel="fast",
    )
    yield _cdf_case("coin toss", "particles", gallery.coin_toss(), 2 * levels, levels)
    yield _cdf_case("coin toss, matrices", "CDP", gallery.coin_toss(), 2 * levels, levels, method=CDP(1025, 0, 2))
    states = np.arange(20_000)
    ring = MDP.from_edges(states, states * 0, (states * 7 + 1) % len(states), states * 0 + 1, scipy.stats.norm(1), 0.9)
    yield _cdf_case("20,000 states", "spectrum", ring, scipy.stats.norm.ppf(levels, 10, 0.19**-0.5), levels)
    waiting = [(0, 0, 0, 0.9, 0.1), (0, 0, 0, 0.1, 0.0, True)]
    yield _cdf_case("tenths until an end", "integers", MDP.from_table(waiting, 1), counts / 10, 1 - 0.9 ** (counts + 1))
    yield _cdf_case(
        "the same, discounted",
        "durations",
        MDP.from_table(waiting, 0.8),
        0.5 * (1 - 0.8 ** (counts + 0.5)),
        1 - 0.9 ** (counts + 1),
    )
    # An episode of n steps pays the n binary digits of a number below 2, at random.
    digits = MDP.from_table([(0, 0, 0, 0.45, 0.0), (0, 0, 0, 0.45, 1.0), (0, 0, 0, 0.1, 0.0, True)], 0.5)
    steps, x = np.arange(300)[:, None], 2 * levels + 1e-9
    below = (np.floor(x * 2.0 ** (steps - 1)) + 1) / 2.0**steps
    yield _cdf_case("digits until an end", "paths", digits, x, (0.1 * 0.9**steps * below).sum(0))
    tosses = MDP.from_table([(0, 0, 0, 0.5, 0.1), (0, 0, 0, 0.5, -0.1)], 1)
    yield _cdf_case(
        "24 tosses of a tenth",
        "integers",
        tosses,
        (counts - 12) / 5,
        scipy.stats.binom.cdf(counts, 24, 0.5),
        horizon=24,
    )
    # Draws from 8192 even values add up nearly like uniform laws.
    zeros = np.zeros(8192)
    draws = MDP.from_edges(zeros, zeros, zeros, zeros + 1 / 8192, (np.arange(8192) + 0.5) / 8192 * math.pi, 1)
    yield _cdf_case(
        "8192 outcomes, 4 steps", "grid", draws, (1 + 2 * levels) * math.pi, _irwin_hall(1 + 2 * levels, 4), horizon=4
    )
    uniform = scipy.stats.uniform()
    episode = MDP.from_table([(0, 0, 0, 0.9, uniform), (0, 0, 0, 0.1, uniform, True)], 1)
    # Below 1, a sum of n uniforms has the CDF x^n / n!.
    yield _cdf_case("uniforms until an end", "split", episode, levels, np.expm1(0.9 * levels) / 9)

    def interval(device: torch.device, dtype: torch.dtype) -> tuple[Tensor, str]:
        return torch.stack(evaluate(gallery.normal_cycle(), device=device, dtype=dtype).cvar_interval(0.05))[
            :, 0
        ], "proof"

    cycle = gallery.cycle_returns("normal")
    shortfall = scipy.stats.norm.pdf(scipy.stats.norm.ppf(0.05)) / 0.05
    yield Case("interval of a CVaR", interval, np.full(2, float(cycle.mean[0] - shortfall * cycle.stddev[0])), "proof")

    def best(device: torch.device, dtype: torch.dtype) -> tuple[Tensor, str]:
        found = optimize(gallery.coin_toss(), risk.CVaR(0.25), tol=_TOLERANCE / 2, device=device, dtype=dtype)
        return torch.tensor([found.value, found.bound], device=CPU), "budgets"

    yield Case("best CVaR", best, np.full(2, 0.25), "budgets")

    def target(device: torch.device, dtype: torch.dtype) -> tuple[Tensor, str]:
        probs, support, zero = (torch.tensor(x, dtype=dtype, device=device) for x in ([[0.5, 0, 0.5]], [0, 1, 2], [0]))
        return agents.categorical_target(probs, support, zero + 0.25, 0.5, zero)[0], "target"

    yield Case("categorical target", target, np.array([0.375, 0.5, 0.125]), "target")


def _irwin_hall(x: np.ndarray, n: int) -> np.ndarray:
    return np.sum([(-1) ** k * math.comb(n, k) * np.maximum(x - k, 0) ** n for k in range(n)], 0) / math.factorial(n)


def _timed(case: Case, device: torch.device, dtype: torch.dtype) -> tuple[np.ndarray, str, float]:
    started = time.perf_counter()
    values, strategy = case.run(device, dtype)
    return values.to(CPU, F64).numpy(), strategy, time.perf_counter() - started


def selfcheck(device: object, dtype: object) -> tuple[str, bool]:
    """A report to paste, and whether everything agreed."""
    where, kind = resolve_device(device, CPU), resolve_dtype(dtype)
    name = (
        torch.cuda.get_device_name(where)
        if where != CPU
        else f"{platform.machine()}, {torch.get_num_threads()} threads"
    )
    rows = [["model", "strategy", "error", "from the CPU", "seconds", "CPU / device", ""]]
    for case in _cases():
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", AccuracyWarning)
                found, strategy, seconds = _timed(case, where, kind)
                if where != CPU:  # the first call loads the device's kernels
                    found, strategy, seconds = _timed(case, where, kind)
                own, _, own_seconds = _timed(case, CPU, F64)
        except Exception as failure:
            rows.append(
                [case.name, case.strategy, "", "", "", "", f"FAILED: {type(failure).__name__}: {failure}"[:200]]
            )
            continue
        error, gap = np.abs(found - case.truth).max(), np.abs(found - own).max()
        verdict = "ok" if error <= _TOLERANCE and gap <= _TOLERANCE and strategy == case.strategy else "MISMATCH"
        rows.append(
            [
                case.name,
                strategy,
                f"{error:.1e}",
                f"{gap:.1e}",
                f"{seconds:.2f}",
                f"{own_seconds / seconds:.2f}",
                verdict,
            ]
        )
    wrong = sum(row[-1] != "ok" for row in rows[1:])
    versions = f"torchddp {__version__}, torch {torch.__version__}, Python {platform.python_version()}"
    title = f"{versions}; {where} ({name}), {kind}"
    return f"{title}\n\n{aligned(rows)}\n\n{f'{wrong} checks FAILED' if wrong else 'All checks passed'}.", not wrong
