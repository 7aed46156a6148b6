"""Trains over several seeds, and prints the mean of logged metrics with a 95% interval.

    python3 benches/training.py --metric train/reward rem-dyna/river-swim
    python3 benches/training.py --metric train/return --last 0.1 --seeds 25 bam-qmdp/chain

It serves methods that are judged by what they earn while they learn. Arguments that are not listed
below go to `halflight train`.
"""

import argparse
import shlex
import statistics

from cells import reach
from command import train


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--binary", default="target/release/halflight")
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--metric", action="append", required=True)
    parser.add_argument("--last", type=float, default=1, help="the share of each run that counts")
    args, training = parser.parse_known_args()
    flags = shlex.join(training)
    runs = [train(args.binary, f"{flags} --set eval.every=0", seed) for seed in range(args.seeds)]
    cells = [f"`{flags}`"]
    for metric in args.metric:
        means = [run.mean_of(metric, args.last) for run in runs]
        margin = f" ± {reach(means):.2g}" if len(means) > 1 else ""
        cells.append(f"{statistics.mean(means):.4g}{margin}")
    seconds = statistics.mean(run.finished.cpu_seconds for run in runs)
    print(f"| {' | '.join(cells)} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
