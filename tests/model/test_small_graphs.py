import numpy as np
import torch

import torchddp as ddp
from torchddp.model import graph


def test_searches_against_the_powers_of_the_matrix(rng):
    for states in (1, 5, 32, 33):
        later, done = rng.integers(0, states, 2 * states), rng.random(2 * states) < 0.2
        mdp = ddp.MDP.from_edges(np.arange(2 * states) // 2, 0 * later, later, 0.5 + 0 * later, 1, 0.9, done=done)
        edges, through, seeds = mdp.pairs, rng.random(2 * states) < 0.7, rng.random(states) < 0.2
        links, used = np.eye(states), through & ~done
        links[edges.source.numpy()[used], later[used]] = 1
        reach = np.linalg.matrix_power(links, states) > 0
        masks = torch.from_numpy(seeds), torch.from_numpy(through)
        assert graph.can_reach(edges, *masks).tolist() == reach[:, seeds].any(1).tolist()
        assert graph.reached_from(edges, *masks).tolist() == reach[seeds].any(0).tolist()
