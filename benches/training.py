"""Trains over several seeds, and prints the mean of logged metrics with a 95% interval.

    python3 benches/training.py --metric train/reward rem-dyna/river-swim
    python3 benches/training.py --metric train/return --last 0.1 --seeds 25 bam-qmdp/chain

It serves methods that are judged by what they earn while they learn. Arguments that are not listed
below go to `halflight train`.
"""

import argparse
import json
import shlex
import statistics
import tempfile
from pathlib import Path

from command import run


def mean_of(lines: list[dict[str, float]], metric: str, last: float) -> float:
    start = (1 - last) * lines[-1]["step"]
    return statistics.mean(of[metric] for of in lines if metric in of and of["step"] > start)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--binary", default="target/release/halflight")
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--metric", action="append", required=True)
    parser.add_argument("--last", type=float, default=1, help="the share of each run that counts")
    args, training = parser.parse_known_args()
    logs, seconds = [], []
    for seed in range(args.seeds):
        with tempfile.TemporaryDirectory() as out:
            flags = ["--set", "eval.every=0", "--seed", str(seed), "--out", out, "--json"]
            seconds.append(run(args.binary, "train", *training, *flags).cpu_seconds)
            lines = (Path(out) / "metrics.jsonl").read_text().splitlines()
        logs.append([json.loads(line) for line in lines])
    cells = [f"`{shlex.join(training)}`"]
    for metric in args.metric:
        means = [mean_of(lines, metric, args.last) for lines in logs]
        reach = 1.96 * statistics.stdev(means) / len(means) ** 0.5 if len(means) > 1 else 0
        cells.append(f"{statistics.mean(means):.4g} ± {reach:.2g}")
    print(f"| {' | '.join(cells)} | {statistics.mean(seconds):.1f} |", flush=True)


if __name__ == "__main__":
    main()
