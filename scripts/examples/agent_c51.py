"""A small C51 in plain PyTorch, on `categorical_target`, scored against the truth."""

import copy

import torch
from agent_common import GAMMA, MAX_STEPS, MODEL, SUPPORT, main
from torch import nn

from torchddp import agents

STEPS_AN_UPDATE, STEPS_A_TARGET, BATCH, EPSILON = 4, 100, 128, 0.5


def train(steps: int, seed: int) -> agents.Score:
    torch.manual_seed(seed)
    shape = (MODEL.num_actions, len(SUPPORT))
    network = nn.Sequential(
        nn.Embedding(MODEL.num_states, 32),
        nn.Linear(32, shape[0] * shape[1]),
        nn.Unflatten(-1, shape),
        nn.LogSoftmax(-1),
    )
    optimiser = torch.optim.Adam(network.parameters(), 1e-2)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, steps // STEPS_AN_UPDATE)
    env, replay, rows = agents.make_env(MODEL, max_steps=MAX_STEPS), torch.empty(steps, 5), torch.arange(BATCH)
    state, _ = env.reset(seed=seed)
    for step in range(steps):
        if step % STEPS_A_TARGET == 0:
            target = copy.deepcopy(network).requires_grad_(False)
            greedy = (target(torch.arange(MODEL.num_states)).exp() @ SUPPORT).argmax(1)
        action = int(torch.randint(shape[0], ()) if torch.rand(()) < EPSILON else greedy[state])
        after, reward, terminated, truncated, _ = env.step(action)
        replay[step] = torch.tensor([state, action, reward, after, terminated])
        state = env.reset()[0] if terminated or truncated else after
        if step % STEPS_AN_UPDATE == 0:
            states, actions, rewards, afters, done = replay[torch.randint(step + 1, (BATCH,))].T
            next_probs = target(afters.long())[rows, greedy[afters.long()]].exp()
            wanted = agents.categorical_target(next_probs, SUPPORT, rewards, GAMMA, done)
            optimiser.zero_grad()
            (-(wanted * network(states.long())[rows, actions.long()]).sum(1).mean()).backward()
            optimiser.step()
            schedule.step()
    return agents.score(MODEL, probs=network(torch.arange(MODEL.num_states)).exp(), support=SUPPORT)


if __name__ == "__main__":
    main(train, __doc__, 40_000, "c51.png")
