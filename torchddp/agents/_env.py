"""A model as a Gymnasium environment."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .._core.extras import require
from .._core.tensors import CPU, brief, to_tensor, whole_number
from ..model.mdp import MDP

if TYPE_CHECKING:
    import gymnasium
else:
    gymnasium = require("gymnasium", "gymnasium")

# Rewards are drawn this many at a time for an edge, since one call costs as much as that many values.
_DRAWS = 64


class MDPEnv(gymnasium.Env):
    metadata = {"render_modes": []}

    def __init__(
        self, mdp: MDP, start: Any = None, max_steps: int | None = None, render_mode: str | None = None
    ) -> None:
        if render_mode is not None:
            raise ValueError(f"render_mode is {render_mode!r}, but a model has no picture; pass None")
        self.observation_space = gymnasium.spaces.Discrete(mdp.num_states)
        self.action_space = gymnasium.spaces.Discrete(mdp.num_actions)
        arguments = {"mdp": mdp, "start": start, "max_steps": max_steps}
        self.spec = gymnasium.envs.registration.EnvSpec(
            "torchddp/MDP-v0", entry_point=f"{__name__}:MDPEnv", kwargs=arguments
        )
        edges = mdp.pairs.to(CPU)
        self._rewards, self._starts, self._target = edges.rewards.detach(), edges.starts.numpy(), edges.target.numpy()
        self._prob, self._ends = edges.prob.detach().numpy(), edges.discount.numpy() == 0
        self._available = mdp.available.cpu().numpy()
        self._start = _start_probabilities(start, ~mdp.terminal.cpu().numpy())
        self._max_steps = None if max_steps is None else whole_number(max_steps, "max_steps")
        self._state: int | None = None
        self._steps = 0
        self._drawn: dict[int, list[float]] = {}

    def _info(self, state: int) -> dict[str, Any]:
        return {"action_mask": self._available[state].astype(np.int8)}

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        if seed is not None:
            self._drawn.clear()
        self._state, self._steps = int(self.np_random.choice(len(self._start), p=self._start)), 0
        return self._state, self._info(self._state)

    def step(self, action: Any) -> tuple[int, float, bool, bool, dict[str, Any]]:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("no episode is running; call reset()")
        available, action = self._available[self._state], int(action)
        if not 0 <= action < len(available):
            raise ValueError(f"action {action} is out of range; use 0 to {len(available) - 1}")
        pair = self._state * len(available) + (action if available[action] else int(available.argmax()))
        first, stop = self._starts[pair : pair + 2]
        edge = int(first + self._prob[first : stop - 1].cumsum().searchsorted(self.np_random.random(), side="right"))
        if not self._drawn.get(edge):
            levels = torch.from_numpy(self.np_random.random(_DRAWS)).clamp_(min=1e-17)
            self._drawn[edge] = self._rewards[edge : edge + 1].quantiles(levels)[0].tolist()
        state, terminated = int(self._target[edge]), bool(self._ends[edge])
        self._state, self._steps = None if terminated else state, self._steps + 1
        truncated = not terminated and self._max_steps is not None and self._steps >= self._max_steps
        return state, self._drawn[edge].pop(), terminated, truncated, self._info(state)


def _start_probabilities(start: Any, live: np.ndarray) -> np.ndarray:
    weights = live.astype(float) if start is None else to_tensor(start, "start", CPU).detach().numpy()
    if weights.ndim == 0:
        weights = (np.arange(len(live)) == weights).astype(float)
    is_law = weights.shape == live.shape and (weights >= 0).all() and (start is None or abs(weights.sum() - 1) < 1e-5)
    if not is_law or weights[~live].any() or not weights.any():
        raise ValueError(
            f"start is {brief(start)}; give the index of a state that is not terminal, or probabilities over those "
            f"of shape ({len(live)},)"
        )
    return weights / weights.sum()
