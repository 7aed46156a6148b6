"""Trains and evaluates over several seeds, and records the rows in results.jsonl.

    python3 benches/results.py rql-ais/t-maze
    python3 benches/results.py --table tiger --score mean_discounted_return rql-ais/tiger
    python3 benches/tables.py

Arguments that are not listed below go to `halflight train`.
"""

import argparse
import shlex
from typing import Any

from command import train
from rows import record


def pick(score: Any, path: str) -> float:
    for key in path.split("."):
        score = score[int(key) if isinstance(score, list) else key]
    return float(score)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--binary", default="target/release/halflight")
    parser.add_argument("--table", default="presets", help="the table's name in docs/results.md")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--episodes", type=int, default=1000)
    parser.add_argument(
        "--score",
        default="mean_return",
        help="a key of `halflight eval --json`, or a path such as held_out_tasks.episode_returns.1",
    )
    args, training = parser.parse_known_args()
    flags = shlex.join(training)
    task = flags.removeprefix("rql-ais/") if args.table == "minigrid" else flags
    for seed in range(args.seeds):
        run = train(args.binary, flags, seed, args.episodes)
        row = {"table": args.table, "task": task, "variant": "", "seed": seed} | run.row()
        if args.score != "mean_return":
            del row["error"]
        spent = run.finished.result
        row["checkpoint_share"] = round(spent["checkpoint_seconds"] / spent["seconds"], 4)
        record(row | {"score": round(pick(run.score, args.score), 4)})


if __name__ == "__main__":
    main()
