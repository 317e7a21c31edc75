"""A config's parameters as numbers. One that is text may be a law, and may name those above it."""

import re

import numpy as np

from ..io.reward_text import as_law, parse_reward
from ..rewards.law import Law
from .config import Config

DRAWS = 1000


def _law(name: str, text: str, earlier: dict[str, float]) -> Law:
    try:
        return as_law(parse_reward(text, ".", earlier))
    except ValueError as error:
        raise ValueError(f"parameters.{name}: {error}") from None


def central(config: Config) -> dict[str, float]:
    """Each law at its mean, or at its median if it has none."""
    values: dict[str, float] = {}
    for name, value in config.parameters.items():
        if isinstance(value, str):
            law = _law(name, value, values)
            value = float(law.mean if law.mean.isfinite() else law.icdf(0.5))
        values[name] = value
    return values


def drawn(config: Config) -> list[dict[str, float]]:
    """A Latin hypercube: each parameter has one draw from each of as many equally likely slices of its law."""
    count, generator = config.draws or DRAWS, np.random.default_rng(config.seed)
    runs: list[dict[str, float]] = [{} for _ in range(count)]
    for name, value in config.parameters.items():
        if isinstance(value, str):
            levels = ((generator.permutation(count) + generator.random(count)) / count).clip(1e-15, 1 - 1e-15)
            if set(re.findall(r"\w+", value)) & set(runs[0]):
                values = [float(_law(name, value, run).icdf(level)) for run, level in zip(runs, levels)]
            else:
                values = _law(name, value, {}).icdf(levels).tolist()
        else:
            values = [value] * count
        for run, number in zip(runs, values):
            run[name] = number
    return runs
