"""Plays the same episodes with several online planners, and prints a table.

    python3 benches/planners.py light-dark ai-fsss fsss pft-dpw random --set agent.seconds=0.02
    python3 benches/planners.py instance5.rddl snap pomcp --episodes 30 --set agent.seconds=0.05

Arguments that are not listed below go to `halflight train`.
"""

import argparse
import tempfile
import time

from command import run


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("task")
    parser.add_argument("planners", nargs="+")
    parser.add_argument("--binary", default="target/release/halflight")
    parser.add_argument("--episodes", type=int, default=100)
    args, training = parser.parse_known_args()
    agent = "ai-fsss" if args.task == "light-dark" else "snap"
    print("| Planner | Return | Seconds | A decision took |\n|---|---|---|---|")
    for planner in args.planners:
        with tempfile.TemporaryDirectory() as out:
            flags = ["--agent", agent, "--env", args.task, "--set", f"agent.planner={planner}"]
            run(
                args.binary,
                "train",
                *flags,
                *training,
                "--set",
                "eval.every=0",
                "--out",
                out,
                "--json",
            )
            start = time.perf_counter()
            score = run(args.binary, "eval", out, "--episodes", args.episodes, "--json").result
        effort = ", ".join(f"{mean:,.1f} {of}" for of, mean in score.get("effort", {}).items())
        earned = f"{score['mean_return']:.1f} ± {score['std_error']:.1f}"
        print(
            f"| {planner} | {earned} | {time.perf_counter() - start:.1f} | {effort} |", flush=True
        )


if __name__ == "__main__":
    main()
