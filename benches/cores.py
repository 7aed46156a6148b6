"""Compares the memory cores under ppo on three POPGym tasks, at an equal time on one core.

It records the rows in results.jsonl, from which tables.py writes the table.
"""

import argparse

from command import train
from rows import FIRST_SEED, record

CORES = ["none", "lstm", "gru", "min-gru", "lru", "gated-lru", "transformer", "frame-stack"]
TASKS = ["RepeatFirstEasy", "CountRecallEasy", "NoisyPositionOnlyCartPoleMedium"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/halflight")
    parser.add_argument("--minutes", type=float, default=0.25)
    parser.add_argument("--cores", nargs="+", default=CORES, choices=CORES)
    args = parser.parse_args()
    for core in args.cores:
        for task in TASKS:
            flags = f"--env popgym/{task} --minutes {args.minutes} --set agent.memory.kind={core}"
            run = train(args.binary, f"{flags} --set eval.every=0", FIRST_SEED, episodes=200)
            key = {"table": "cores", "task": task, "variant": core, "seed": FIRST_SEED}
            record(key | run.row())


if __name__ == "__main__":
    main()
