"""RQL-AIS in PyTorch on the Python MiniGrid: the baseline for recurrent Q-learning speed.

    python torch_rql_ais.py MiniGrid-DoorKey-5x5-v0 --steps 6000

Defaults are the paper's (batch 256, burn-in 50, 10 learning steps, 5-step targets, LSTM 128, one
update per 10 steps). It is written to be fast: whole-sequence oneDNN LSTM calls, fused Adam, and
burn-in that skips the steps before an episode's start. Prints one JSON line; the autoencoder's
pre-training and the first 2,000 steps that fill the buffer are not timed.
"""

import argparse
import copy
import json
import math
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import minigrid  # noqa: F401  (registers its environments)
import numpy as np
import torch
from torch import nn
from torch.nn import functional as F

CODE, ACTIONS, LEARN, N_STEP, GAMMA, WARM_UP = 64, 7, 10, 5, 0.99, 2_000
WINDOW = LEARN + N_STEP


def mlp(*sizes: int, activation: type[nn.Module] = nn.ELU) -> nn.Sequential:
    layers = [
        layer
        for a, b in zip(sizes, sizes[1:], strict=False)
        for layer in (nn.Linear(a, b), activation())
    ]
    return nn.Sequential(*layers[:-1])


def pixels(observation: dict[str, Any]) -> torch.Tensor:
    return torch.as_tensor(observation["image"].reshape(-1) / np.float32(10))


def pretrain_encoder(
    env: gym.Env[Any, Any], updates: int
) -> Callable[[dict[str, Any]], torch.Tensor]:
    seen = [pixels(env.reset()[0])]
    while len(seen) < 10_000:
        observation, _, terminated, truncated, _ = env.step(np.random.randint(ACTIONS))
        seen.append(pixels(env.reset()[0] if terminated or truncated else observation))
    data = torch.stack(seen)
    encoder, decoder = (
        mlp(147, 96, CODE, activation=nn.ReLU),
        mlp(CODE, 96, 147, activation=nn.ReLU),
    )
    adam = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], fused=True)
    for _ in range(updates):
        batch = data[torch.randint(len(data), (128,))]
        adam.zero_grad()
        F.mse_loss(decoder(encoder(batch)).tanh(), batch).backward()
        adam.step()
    codes = encoder.requires_grad_(False)(data)
    mean, scale = codes.mean(0), codes.std(0).mean()
    return lambda observation: (encoder(pixels(observation)) - mean) / scale


class Agent:
    """Row t of the buffer holds what the agent saw at t; an episode's last row has no action."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args, z, rows = args, args.hidden, 2 * (args.steps + WARM_UP) + WINDOW
        self.embed, self.lstm = nn.Sequential(nn.Linear(CODE + ACTIONS, z), nn.ELU()), nn.LSTM(z, z)
        self.reward, self.next_code = mlp(z + ACTIONS, z // 2, 1), mlp(z + ACTIONS, z // 2, CODE)
        self.q = mlp(z, z, z, ACTIONS)
        self.target = copy.deepcopy(self.q)
        parts = nn.ModuleList([self.embed, self.lstm, self.reward, self.next_code, self.q])
        self.adam = torch.optim.Adam(parts.parameters(), fused=True)
        self.inputs, self.states = torch.zeros(rows, CODE + ACTIONS), torch.zeros(2, rows, z)
        self.actions, self.rewards = torch.zeros(rows, dtype=torch.long), torch.zeros(rows)
        self.terminal = torch.zeros(rows)
        self.starts, self.count = (
            torch.zeros(rows, 3, dtype=torch.long),
            0,
        )  # row, burn-in, episode end
        self.updates = 0

    def close_episode(self, first: int, last: int, terminated: bool) -> None:
        self.terminal[last] = terminated
        for row in range(first, last, LEARN):
            self.starts[self.count] = torch.tensor([row, min(row - first, self.args.burn_in), last])
            self.count += 1

    @torch.no_grad()
    def burn_in(self, row: torch.Tensor, length: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        h, c = self.states[:, row - length].unsqueeze(1)
        for back in range(int(length.max()), 0, -LEARN):
            live = length >= back
            rows = row[live] - back + torch.arange(LEARN)[:, None]
            _, (h[:, live], c[:, live]) = self.lstm(
                self.embed(self.inputs[rows]), (h[:, live], c[:, live])
            )
        return h, c

    def update(self) -> None:
        row, length, last = self.starts[torch.randint(self.count, (self.args.batch,))].T
        rows = torch.minimum(row + torch.arange(WINDOW)[:, None], last)
        inputs, acted = self.inputs[rows], (rows < last).float()
        learn, state = self.lstm(self.embed(inputs[:LEARN]), self.burn_in(row, length))
        actions, rewards = self.actions[rows[:LEARN]], self.rewards[rows] * acted
        with torch.no_grad():
            z = torch.cat([learn, self.lstm(self.embed(inputs[LEARN:]), state)[0]])
            ahead = rows[N_STEP:] - row
            z_next = z.gather(0, ahead[..., None].expand(-1, -1, z.shape[-1]))
            value = self.target(z_next).gather(-1, self.q(z_next).argmax(-1, keepdim=True))[..., 0]
            discount = GAMMA ** (rows[N_STEP:] - rows[:LEARN]) * (1 - self.terminal[rows[N_STEP:]])
            target = (
                sum(GAMMA**k * rewards[k : k + LEARN] for k in range(N_STEP)) + discount * value
            )
        pair = torch.cat([learn, F.one_hot(actions, ACTIONS)], -1)
        ais = (self.reward(pair)[..., 0] - rewards[:LEARN]) ** 2
        ais = ais + ((self.next_code(pair) - inputs[1 : LEARN + 1, :, :CODE]) ** 2).sum(-1)
        td = (self.q(learn.detach()).gather(-1, actions[..., None])[..., 0] - target) ** 2
        self.adam.zero_grad()
        (((0.5 * ais + td) * acted[:LEARN]).sum() / acted[:LEARN].sum()).backward()
        self.adam.step()
        self.updates += 1
        if self.updates % 100 == 0:
            self.target.load_state_dict(self.q.state_dict())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("env")
    defaults = dict(
        steps=6_000,
        batch=256,
        burn_in=50,
        hidden=128,
        epsilon_decay=400_000,
        pretrain=2_000,
        threads=2,
        seed=0,
    )
    for name, default in defaults.items():
        parser.add_argument("--" + name.replace("_", "-"), type=int, default=default)
    parser.add_argument(
        "--target", type=float, help="stop once the last 100 training episodes average this return"
    )
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    torch.set_default_device(args.device)
    if args.burn_in % LEARN:
        parser.error(f"--burn-in must be a multiple of {LEARN}")
    torch.set_num_threads(args.threads)
    torch.manual_seed(args.seed)
    np.random.seed(args.seed)
    env = gym.make(args.env)
    env.reset(seed=args.seed)
    encode, agent = pretrain_encoder(env, args.pretrain), Agent(args)

    returns, row, first = [], 0, 0
    agent.inputs[0, :CODE] = encode(env.reset()[0])
    for step in range(-WARM_UP, args.steps):
        if step == 0:
            start = time.perf_counter()
        with torch.no_grad():
            z, (h, c) = agent.lstm(
                agent.embed(agent.inputs[row][None]), tuple(agent.states[:, row, None])
            )
            epsilon = 0.05 + 0.95 * math.exp(-max(step, 0) / args.epsilon_decay)
            action = (
                np.random.randint(ACTIONS)
                if np.random.rand() < epsilon
                else int(agent.q(z).argmax())
            )
        observation, reward, terminated, truncated, _ = env.step(action)
        agent.actions[row], agent.rewards[row] = action, reward
        row += 1
        agent.inputs[row, :CODE], agent.inputs[row, CODE + action] = encode(observation), 1
        agent.states[:, row] = torch.cat([h, c])
        if terminated or truncated:
            agent.close_episode(first, row, terminated)
            returns.append(float(agent.rewards[first:row].sum()))
            first = row = row + 1
            agent.inputs[row, :CODE] = encode(env.reset()[0])
            may_stop = step > 0 and args.target is not None and len(returns) >= 100
            if may_stop and np.mean(returns[-100:]) >= args.target:
                break
        if step >= 0 and step % 10 == 0:
            agent.update()
    seconds, steps = time.perf_counter() - start, step + 1
    print(
        json.dumps(
            dict(
                steps=steps,
                seconds=seconds,
                steps_per_second=steps / seconds,
                mean_return=float(np.mean(returns[-100:])),
            )
        )
    )


if __name__ == "__main__":
    main()
