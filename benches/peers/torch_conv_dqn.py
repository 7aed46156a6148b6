"""The updates of bench/dqn-pixels in PyTorch: double DQN on stacks of four colour frames.

Only updates are timed, on a batch that is already in memory as floats. The preset's time also holds
the task, acting and its replay buffer.
"""

import argparse
import copy
import json
import time

import torch
from torch import nn

BATCH = 32
STACK = (12, 37, 85)
WARM_UP = 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    torch.set_default_device(args.device)
    torch.set_num_threads(args.threads)
    torch.manual_seed(0)
    layers: list[nn.Module] = []
    for inputs, outputs in [(STACK[0], 16), (16, 32), (32, 32)]:
        layers += [nn.Conv2d(inputs, outputs, 5, 2), nn.ReLU()]
    network = nn.Sequential(
        *layers, nn.Flatten(), nn.Linear(32 * 2 * 8, 256), nn.ReLU(), nn.Linear(256, 2)
    )
    # oneDNN is faster with the channels last.
    network = network.to(memory_format=torch.channels_last)
    target = copy.deepcopy(network)
    adam = torch.optim.Adam(network.parameters(), 1e-4, fused=True)
    now, later = (
        torch.randn(BATCH, *STACK).contiguous(memory_format=torch.channels_last) for _ in range(2)
    )
    actions = torch.randint(2, (BATCH, 1))
    for step in range(-WARM_UP, args.steps):
        if step == 0:
            network[0].bias.sum().item()  # waits for the device
            start = time.perf_counter()
        with torch.no_grad():
            wanted = 1 + 0.99 * target(later).gather(1, network(later).argmax(1, keepdim=True))
        adam.zero_grad()
        (network(now).gather(1, actions) - wanted).square().mean().backward()
        nn.utils.clip_grad_norm_(network.parameters(), 10)
        adam.step()
    network[0].bias.sum().item()
    print(json.dumps({"steps_per_second": args.steps / (time.perf_counter() - start)}))


if __name__ == "__main__":
    main()
