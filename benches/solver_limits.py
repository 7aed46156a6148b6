"""Measures how closely each solver keeps `--timeout` and `memory_mb`, and prints a table.

    python3 benches/solver_limits.py

Memory is the peak of the process, less that of `halflight check` on the same task. The exit code
is 1 if a solve passes a limit by more than 25%. Run it on an idle machine.
"""

import argparse
import itertools

from command import run

SOLVERS = ["search", "exact", "pbvi", "qmdp", "fib", "pomcp"]
TASKS = ["hallway", "tag", "rock-sample"]
# A horizon and a discount.
SETTINGS = [(None, 0.95), (None, 0.99999), (10, 0.95), (100, 0.95), (7000, 0.95), (7000, 1)]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("solvers", nargs="*", default=SOLVERS)
    parser.add_argument("--binary", default="target/release/halflight")
    parser.add_argument("--tasks", nargs="+", default=TASKS)
    parser.add_argument("--timeout", type=float, default=2.0)
    parser.add_argument("--memory-mb", type=int, default=100)
    args = parser.parse_args()
    loaded = {task: run(args.binary, "check", task, "--json").megabytes for task in args.tasks}
    limits = ["--timeout", args.timeout, "--set", f"memory_mb={args.memory_mb}", "--json"]
    print("| Solver | Most time / limit | At | Most memory / limit | At |\n|---|--:|---|--:|---|")
    worst = 0.0
    for solver in args.solvers:
        times, peaks = [], []
        for task, (horizon, discount) in itertools.product(args.tasks, SETTINGS):
            if solver == "exact" and horizon is None:
                continue
            case = [task, "--discount", str(discount)]
            case += ["--horizon", str(horizon)] if horizon else []
            solved = run(args.binary, "solve", *case, "--solver", solver, *limits)
            times.append((solved.result["seconds"] / args.timeout, " ".join(case)))
            megabytes = (solved.megabytes - loaded[task]) * 2**20 / 1e6
            peaks.append((megabytes / args.memory_mb, " ".join(case)))
        (time, slowest), (peak, largest) = max(times), max(peaks)
        print(f"| {solver} | {time:.2f} | {slowest} | {peak:.2f} | {largest} |", flush=True)
        worst = max(worst, time, peak)
    raise SystemExit(worst > 1.25)


if __name__ == "__main__":
    main()
