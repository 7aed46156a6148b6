"""Solves every model in a folder, and checks that each closed one's saved policy earns its bounds.

    python3 benches/saved_policies.py FOLDER

A simulated return may miss the bounds by four standard errors, and by the rewards after the cut of
an episode. The exit code is 1 if one misses by more.
"""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path

from command import run


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="holds .pomdp and .pomdpx files, at any depth")
    parser.add_argument("--binary", default="target/release/halflight")
    parser.add_argument("--timeout", type=float, default=4)
    parser.add_argument("--episodes", type=int, default=2000)
    args = parser.parse_args()
    files = [path for path in args.folder.rglob("*") if path.suffix.lower().startswith(".pomdp")]
    misses = []
    print("| Model | Lower | Upper | Simulated | Miss / allowed |\n|---|--:|--:|--:|--:|")
    for file in sorted(files):
        checked = subprocess.run([args.binary, "check", file, "--json"], stdout=subprocess.PIPE)
        if checked.returncode != 0 or (task := json.loads(checked.stdout))["discount"] == 1:
            continue
        with tempfile.TemporaryDirectory() as out:
            limits = ["--timeout", args.timeout, "--threads", 1]
            solved = run(args.binary, "solve", file, *limits, "--out", out, "--json").result
            if solved["stop"] != "precision":
                continue
            score = run(args.binary, "eval", out, "--episodes", args.episodes, "--json").result
        lower, upper, mean = solved["lower"], solved["upper"], score["mean_discounted_return"]
        error, discount = score["discounted_std_error"], task["discount"]
        tail = discount ** task["time_limit"] * max(map(abs, task["reward_range"])) / (1 - discount)
        misses.append(max(lower - mean, mean - upper, 0) / (4 * error + tail or 1))
        cells = f"{lower:.4f} | {upper:.4f} | {mean:.4f} ± {error:.4f} | {misses[-1]:.2f}"
        print(f"| {file.relative_to(args.folder)} | {cells} |", flush=True)
    agreeing = sum(miss <= 1 for miss in misses)
    print(f"\n{agreeing} of {len(misses)} closed models agree, among {len(files)} files.")
    raise SystemExit(not misses or agreeing < len(misses))


if __name__ == "__main__":
    main()
