"""Train TorchRL's distributional Q-network on the insurance model, and score it. Needs the torchrl extra."""

import torch
from agent_common import GAMMA, MAX_STEPS, MODEL, SUPPORT, main
from tensordict import TensorDict
from torchrl.envs import DTypeCastTransform, GymWrapper, TransformedEnv
from torchrl.modules import MLP, DistributionalQValueActor
from torchrl.objectives import DistributionalDQNLoss, HardUpdate

from torchddp import agents

STEPS_AN_UPDATE, BATCH = 10, 256


def train(steps: int, seed: int) -> agents.Score:
    torch.manual_seed(seed)
    one_hot_as_float = DTypeCastTransform(torch.int64, torch.float32, in_keys=["observation"])
    env = TransformedEnv(GymWrapper(agents.make_env(MODEL, max_steps=MAX_STEPS)), one_hot_as_float)
    env.set_seed(seed)
    # Q-learning is off-policy, so random actions serve as the whole replay buffer.
    replay = env.rollout(steps, break_when_any_done=False)
    network = MLP(MODEL.num_states, (len(SUPPORT), MODEL.num_actions), num_cells=[64])
    actor = DistributionalQValueActor(network, SUPPORT, in_keys=["observation"], spec=env.action_spec)
    loss = DistributionalDQNLoss(actor, gamma=GAMMA, delay_value=True)
    target, optimiser = HardUpdate(loss, value_network_update_interval=10), torch.optim.Adam(loss.parameters(), 3e-2)
    updates = steps // STEPS_AN_UPDATE
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, updates)
    for _ in range(updates):
        optimiser.zero_grad()
        loss(replay[torch.randint(steps, (BATCH,))])["loss"].backward()
        optimiser.step()
        schedule.step()
        target.step()
    with torch.no_grad():
        states = TensorDict({"observation": torch.eye(MODEL.num_states)}, [MODEL.num_states])
        log_probs = actor(states)["action_value"]  # (S, N, A)
    return agents.score(MODEL, probs=log_probs.exp().mT, support=SUPPORT)


if __name__ == "__main__":
    main(train, __doc__, 30_000, "torchrl.png")
