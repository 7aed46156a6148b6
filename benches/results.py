"""Trains and evaluates over several seeds, and prints one row of docs/results.md.

    python3 benches/results.py rql-ais/doorkey-5x5
    python3 benches/results.py --seeds 1 --score mean_discounted_return --agent ppo --env tiger

Its cells are the arguments, the steps, the scores, seconds on the clock and of the processor, peak
megabytes and the share of the time that went to checkpoints. Arguments that are not listed below go
to `halflight train`.
"""

import argparse
import shlex
import statistics
import tempfile
from typing import Any

from command import run


def pick(score: Any, path: str) -> float:
    for key in path.split("."):
        score = score[int(key) if isinstance(score, list) else key]
    return float(score)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--binary", default="target/release/halflight")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--episodes", type=int, default=1000)
    parser.add_argument(
        "--score",
        action="append",
        help="a key of `halflight eval --json`, or a path such as held_out_tasks.episode_returns.1;"
        "\nrepeat it for more columns",
    )
    args, training = parser.parse_known_args()
    runs, scores = [], []
    for seed in range(args.seeds):
        with tempfile.TemporaryDirectory() as out:
            runs.append(
                run(args.binary, "train", *training, "--seed", seed, "--out", out, "--json")
            )
            scores.append(
                run(args.binary, "eval", out, "--episodes", args.episodes, "--json").result
            )
    paths = args.score or ["mean_return"]
    cells = [
        f"`{shlex.join(training)}`",
        f"{runs[0].result['steps']:,}",
        *(", ".join(f"{pick(score, path):.4g}" for score in scores) for path in paths),
        f"{max(of.result['seconds'] for of in runs):.0f}",
        f"{statistics.mean(of.cpu_seconds for of in runs):.0f}",
        f"{max(of.megabytes for of in runs):.0f}",
        f"{max(of.result['checkpoint_seconds'] / of.result['seconds'] for of in runs):.1%}",
    ]
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
