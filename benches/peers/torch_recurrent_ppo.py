"""The work of bench/ppo-large in PyTorch: recurrent PPO on RepeatPreviousEasy.

It is written to be fast. The task is tensor code on the same device, so nothing is ever read back,
and a rollout is one whole episode, so the LSTM is one library call. The first rollout is not timed.
"""

import argparse
import json
import time

import torch
from torch import nn
from torch.nn import functional as F

ENVS, LENGTH, SUITS, DELAY = 1024, 51, 4, 4
EPOCHS, MINIBATCHES, GAMMA, LAMBDA, CLIP = 2, 4, 0.9, 0.5, 0.2


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed, self.lstm = nn.Sequential(nn.Linear(SUITS, 256), nn.ReLU()), nn.LSTM(256, 512)
        self.actor = nn.Sequential(nn.Linear(512, 512), nn.ReLU(), nn.Linear(512, SUITS))
        self.critic = nn.Sequential(nn.Linear(512, 512), nn.ReLU(), nn.Linear(512, 1))


@torch.no_grad()
def play(network: Network) -> tuple[torch.Tensor, list[torch.Tensor]]:
    """The mean return; and the inputs, actions, log-probabilities, advantages and returns."""
    cards = torch.rand(LENGTH + 1, ENVS).argsort(0)[:LENGTH] % SUITS
    inputs, state, steps = F.one_hot(cards, SUITS).float(), None, []
    for step in range(LENGTH):
        z, state = network.lstm(network.embed(inputs[step, None]), state)
        logs = network.actor(z[0]).log_softmax(1)
        action = (logs - torch.empty_like(logs).exponential_().log()).argmax(1)
        steps.append((action, logs.gather(1, action[:, None])[:, 0], network.critic(z[0])[:, 0]))
    actions, logs, values = (torch.stack(part) for part in zip(*steps, strict=True))
    rewards, asked = torch.zeros(LENGTH, ENVS), LENGTH - DELAY + 1
    rewards[-asked:] = (2.0 * (actions[-asked:] == cards[:asked]) - 1) / asked
    advantages = rewards - values + GAMMA * F.pad(values[1:], (0, 0, 0, 1))
    for step in reversed(range(LENGTH - 1)):
        advantages[step] += GAMMA * LAMBDA * advantages[step + 1]
    return rewards.sum(0).mean(), [inputs, actions, logs, advantages, advantages + values]


def learn(network: Network, adam: torch.optim.Adam, rollout: list[torch.Tensor]) -> None:
    for _ in range(EPOCHS):
        for chosen in torch.randperm(ENVS).chunk(MINIBATCHES):
            inputs, actions, old, advantages, returns = (part[:, chosen] for part in rollout)
            z, _ = network.lstm(network.embed(inputs))
            logs = network.actor(z).log_softmax(2).gather(2, actions[..., None])[..., 0]
            ratio = (logs - old).exp()
            advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
            gain = torch.minimum(ratio * advantages, ratio.clamp(1 - CLIP, 1 + CLIP) * advantages)
            adam.zero_grad()
            (0.5 * (network.critic(z)[..., 0] - returns).square().mean() - gain.mean()).backward()
            nn.utils.clip_grad_norm_(network.parameters(), 0.5)
            adam.step()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rollouts", type=int, default=20)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    torch.set_default_device(args.device)
    torch.manual_seed(0)
    network = Network()
    adam = torch.optim.Adam(network.parameters(), 1e-3, eps=1e-5, fused=True)
    for rollout in range(-1, args.rollouts):
        if rollout == 0:
            network.critic[0].bias.sum().item()  # waits for the device
            start = time.perf_counter()
        score, played = play(network)
        learn(network, adam, played)
    network.critic[0].bias.sum().item()
    speed = args.rollouts * ENVS * LENGTH / (time.perf_counter() - start)
    print(json.dumps({"steps_per_second": speed, "mean_return": score.item()}))


if __name__ == "__main__":
    main()
