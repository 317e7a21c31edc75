"""Train sb3-contrib's QR-DQN on the insurance model, and score it against the truth. Needs the sb3 extra."""

import torch
from agent_common import GAMMA, MAX_STEPS, MODEL, main
from sb3_contrib import QRDQN

from torchddp import agents


def train(steps: int, seed: int) -> agents.Score:
    agent = QRDQN(
        "MlpPolicy",
        agents.make_env(MODEL, max_steps=MAX_STEPS),
        gamma=GAMMA,
        learning_rate=lambda remaining: 5e-3 * remaining,
        batch_size=128,
        target_update_interval=100,
        exploration_final_eps=0.5,
        policy_kwargs={"n_quantiles": 50},
        seed=seed,
        device="cpu",
    ).learn(steps)
    with torch.no_grad():
        quantiles = agent.quantile_net(torch.arange(MODEL.num_states))  # (S, N, A)
    return agents.score(MODEL, quantiles=quantiles.mT)


if __name__ == "__main__":
    main(train, __doc__, 40_000, "qrdqn.png")
