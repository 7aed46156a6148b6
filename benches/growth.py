"""How a run's time and memory grow with ten times each size, and what sharing the cores costs.

Run it on an otherwise idle machine.
"""

import argparse
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

from command import Finished, run

# Each preset's settings, and then ten times one size.
GROWTH = {
    "bench/rql-ais-small": {
        "": "steps=12000 agent.replay.capacity=5000 agent.autoencoder={steps=1000,updates=10}",
        "width": "agent.memory.size=640",
        "sequence length": "agent.replay.sequence_length=100",
        "environments": "env.count=10",
        "steps": "steps=102000",
    },
    "ppo/repeat-previous-easy": {
        "": "steps=51200 env.count=16 agent.rollout_length=32 agent.memory.size=64 eval.every=0",
        "width": "agent.memory.size=640",
        "sequence length": "agent.rollout_length=320",
        "environments": "env.count=160",
        "steps": "steps=512000",
    },
}


def train(binary: str, preset: str, settings: str) -> Finished:
    with tempfile.TemporaryDirectory() as out:
        keys = [f"--set={key}" for key in settings.split()]
        return run(binary, "train", preset, *keys, "--out", out, "--json")


def seconds_for_two(binary: str, preset: str, at_once: int) -> float:
    began = time.monotonic()
    with ThreadPoolExecutor(at_once) as pool:
        list(pool.map(lambda _: train(binary, preset, GROWTH[preset][""]), range(2)))
    return time.monotonic() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/halflight")
    binary = parser.parse_args().binary
    print("| Preset | Ten times the | Seconds | MB |\n|---|---|--:|--:|")
    for preset, sizes in GROWTH.items():
        for name, setting in sizes.items():
            done = train(binary, preset, f"{sizes['']} {setting}")
            cells = f"{done.result['seconds']:.1f} | {done.megabytes:.0f}"
            print(f"| `{preset}` | {name} | {cells} |", flush=True)
    print("\n| Two runs of | Seconds in turn | At once |\n|---|--:|--:|")
    for preset in GROWTH:
        rounds = [[seconds_for_two(binary, preset, of) for of in (1, 2)] for _ in range(3)]
        in_turn, at_once = map(statistics.median, zip(*rounds, strict=True))
        print(f"| `{preset}` | {in_turn:.1f} | {at_once:.1f} |", flush=True)


if __name__ == "__main__":
    main()
