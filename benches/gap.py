"""Trains agents with no config on public models, and records their shares of the optimum.

    python3 benches/gap.py FOLDER
    python3 benches/gap.py FOLDER --agents ppo --files nova/tiger_95.pomdp --seeds 3
    python3 benches/tables.py

A score is the percentage of the way from the blind value to the upper bound.
"""

import argparse
import shlex
from pathlib import Path

from command import train
from rows import FIRST_SEED, record

FILES = [
    "sdms/1D.pomdp",
    "sdms/4x3.pomdp",
    "sdms/cheese.pomdp",
    "sdms/shuttle.pomdp",
    "nova/tiger_95.pomdp",
    "nova/paint_95.pomdp",
    "gym-pomdps/loadunload.pomdp",
    "gym-pomdps/voicemail.pomdp",
]
AGENTS = {
    "ppo": "--agent ppo",
    "rql-ais": "--agent rql-ais",
    "r2d2": "--agent r2d2",
    "memoryless": "--agent ppo --set agent.memory.kind=none",
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="holds the model files")
    parser.add_argument("--binary", default="target/release/halflight")
    parser.add_argument("--files", nargs="+", default=FILES)
    parser.add_argument("--agents", nargs="+", default=list(AGENTS), choices=AGENTS)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--episodes", type=int, default=4000)
    args = parser.parse_args()
    for file in args.files:
        for agent in args.agents:
            flags = f"{AGENTS[agent]} --env {shlex.quote(str(args.folder / file))}"
            for seed in range(FIRST_SEED, FIRST_SEED + args.seeds):
                run = train(args.binary, flags, seed, args.episodes)
                if run.score["share_covered"] is None:
                    raise SystemExit(f"{file}: the bounds do not apply, or leave no way to cover")
                blind, optimal = run.score["blind_value"], run.score["optimal_upper"]
                row = {"table": "gap", "task": file, "variant": agent, "seed": seed} | run.row()
                row["command"] = row["command"].replace(str(args.folder), "FOLDER")
                row["score"] = round(100 * run.score["share_covered"], 1)
                row["error"] = round(100 * run.score["discounted_std_error"] / (optimal - blind), 1)
                record(row | {"blind": round(blind, 3), "optimal": round(optimal, 3)})


if __name__ == "__main__":
    main()
