"""Plays the same episodes with several online planners, and prints a table.

    python3 benches/planners.py light-dark ai-fsss fsss pft-dpw random --set agent.seconds=0.02
    python3 benches/planners.py instance5.rddl snap pomcp --episodes 30 --set agent.seconds=0.05

The seconds are processor time, and a planner has one thread unless `--threads` is given.
Arguments that are not listed below go to `halflight train`.
"""

import argparse
import shlex

from command import train
from other_methods import planner_flags, planning


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("task")
    parser.add_argument("planners", nargs="+")
    parser.add_argument("--binary", default="target/release/halflight")
    parser.add_argument("--episodes", type=int, default=100)
    args, training = parser.parse_known_args()
    print("| Planner | Return | Seconds | A decision took |\n|---|---|---|---|")
    for planner in args.planners:
        flags = f"{planner_flags(args.task, planner)} {shlex.join(training)}"
        run = train(args.binary, flags, 0, args.episodes)
        score = run.score
        effort = ", ".join(f"{mean:,.1f} {of}" for of, mean in score.get("effort", {}).items())
        earned = f"{score['mean_return']:.1f} ± {score['std_error']:.1f}"
        print(f"| {planner} | {earned} | {planning(run)['seconds']} | {effort} |", flush=True)


if __name__ == "__main__":
    main()
