"""Trains agents with no config on eight public models, and prints their shares of the optimum.

    python3 benches/gap.py FOLDER
    python3 benches/gap.py FOLDER --agents ppo --files nova/tiger_95.pomdp --seeds 3

A cell is the percentage of the way from the blind value to the upper bound, for each seed.
Arguments that are not listed below go to `halflight train`.
"""

import argparse
import statistics
import tempfile
from pathlib import Path
from typing import Any

from command import run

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
    "ppo": ["--agent", "ppo"],
    "rql-ais": ["--agent", "rql-ais"],
    "r2d2": ["--agent", "r2d2"],
    "memoryless": ["--agent", "ppo", "--set", "agent.memory.kind=none"],
}
GOAL = 0.85


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def percentage(score: dict[str, Any]) -> str:
    """The share covered, with its standard error."""
    error = score["discounted_std_error"] / (score["optimal_upper"] - score["blind_value"])
    return f"{100 * score['share_covered']:.1f} ± {100 * error:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("folder", type=Path, help="holds the model files")
    parser.add_argument("--binary", default="target/release/halflight")
    parser.add_argument("--files", nargs="+", default=FILES)
    parser.add_argument("--agents", nargs="+", default=list(AGENTS), choices=AGENTS)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--episodes", type=int, default=4000)
    args, training = parser.parse_known_args()
    seconds: dict[str, list[float]] = {agent: [] for agent in args.agents}
    reached = dict.fromkeys(args.agents, 0)
    row("Model", "Blind", "Optimal", *args.agents)
    row("---", *["--:"] * (2 + len(args.agents)))
    for file in args.files:
        cells = []
        for agent in args.agents:
            train = [args.binary, "train", *AGENTS[agent], "--env", args.folder / file, *training]
            scores = []
            for seed in range(args.seeds):
                with tempfile.TemporaryDirectory() as out:
                    trained = run(*train, "--threads", 1, "--seed", seed, "--out", out, "--json")
                    score = run(args.binary, "eval", out, "--episodes", args.episodes, "--json")
                if score.result["share_covered"] is None:
                    raise SystemExit(f"{file}: the bounds do not apply, or leave no way to cover")
                seconds[agent].append(trained.cpu_seconds)
                scores.append(score.result)
            reached[agent] += statistics.mean(of["share_covered"] for of in scores) >= GOAL
            cells.append(", ".join(map(percentage, scores)))
        row(file, f"{scores[0]['blind_value']:.3f}", f"{scores[0]['optimal_upper']:.3f}", *cells)
    row(f"Models at {GOAL:.0%}", "", "", *reached.values())
    row("Processor seconds a run", "", "", *(f"{statistics.mean(s):.0f}" for s in seconds.values()))


if __name__ == "__main__":
    main()
