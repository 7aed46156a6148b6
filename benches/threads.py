"""Times the bench/ presets on each number of threads, on an otherwise idle machine.

All variants of a preset alternate, and their medians are compared. Start-up, the autoencoder's
training and the last checkpoint do not count. The serial share is the time that a run on the most
threads spends outside parallel regions, over the time of a run on one. There are two projections by
Amdahl's law. The first uses that share. The second uses the share that would explain the measured
speed-up, which includes every cost of sharing the work.
"""

import argparse
import os
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from command import run

SHORT_PRETRAINING = "--set agent.autoencoder.updates=20"
WIDE = "--set env.count=256 --set agent.rollout_length=128 --set agent.memory.size=128"
CASES = {
    "ppo-repeat-previous": "bench/ppo-repeat-previous --steps 200000",
    "ppo-cartpole": "bench/ppo-cartpole --steps 40000",
    "rql-ais-small": f"bench/rql-ais-small --steps 18000 {SHORT_PRETRAINING}",
    "rql-ais-paper": f"bench/rql-ais-paper --steps 2600 {SHORT_PRETRAINING}",
    "dqn-pixels": "bench/dqn-pixels --steps 300",
    "ppo-256-environments": f"bench/ppo-repeat-previous --steps 98304 {WIDE}",
}
SHARING = ["ppo-repeat-previous", "rql-ais-small"]


@dataclass
class Cost:
    seconds: float
    serial_seconds: float
    megabytes: float


def train(binary: str, case: str, threads: int) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--threads", threads, "--out", folder, "--json"]
        finished = run(binary, "train", *CASES[case].split(), *flags)
    report = finished.result
    seconds = report["seconds"] - report["prepare_seconds"] - report["checkpoint_seconds"]
    return Cost(seconds, seconds - report.get("parallel_seconds", 0), finished.megabytes)


def medians(case: str, variants: list[tuple[str, int]], rounds: int) -> list[Cost]:
    """The cost of each pair of a binary and its threads."""
    table = [[train(binary, case, threads) for binary, threads in variants] for _ in range(rounds)]
    return [
        Cost(
            statistics.median(cost.seconds for cost in costs),
            statistics.median(cost.serial_seconds for cost in costs),
            statistics.median(cost.megabytes for cost in costs),
        )
        for costs in zip(*table, strict=True)
    ]


def two_runs(binary: str, case: str, threads: int, at_once: int) -> float:
    started = time.perf_counter()
    with ThreadPoolExecutor(at_once) as pool:
        list(pool.map(lambda _: train(binary, case, threads), range(2)))
    return time.perf_counter() - started


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def print_header(*cells: str) -> None:
    print()
    print_row(*cells)
    print(f"|---|{'--:|' * (len(cells) - 1)}")


def main() -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; all by default")
    parser.add_argument("--binary", default="target/release/halflight")
    parser.add_argument("--baseline", help="another binary to compare with, such as a release")
    parser.add_argument("--threads", type=int, default=cores or 1, help="the most; the cores")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"there is no case {', '.join(sorted(unknown))}")
    if args.threads < 2 or args.rounds < 1:
        parser.error("it needs at least two threads and one round")
    cases, most = args.cases or list(CASES), args.threads
    counts = range(1, most + 1)

    columns = [f"Speed-up on {count}" for count in counts[1:]]
    columns += ["Serial share", "Projected for 16", "MB"]
    if args.baseline:
        columns += ["Gain on 1", f"Gain on {most}", "Baseline's MB"]
    print_header("Case", "Seconds on 1 thread", *columns)
    for case in cases:
        variants = [(args.binary, count) for count in counts]
        variants += [(args.baseline, 1), (args.baseline, most)] if args.baseline else []
        costs = medians(case, variants, args.rounds)
        one, last = costs[0], costs[most - 1]
        serial = last.serial_seconds / one.seconds
        implied = (most * last.seconds / one.seconds - 1) / (most - 1)
        best, likely = (16 / (1 + 15 * max(0.0, share)) for share in (serial, implied))
        cells = [f"{one.seconds / cost.seconds:.2f}" for cost in costs[1:most]]
        cells += [f"{serial:.1%}", f"{best:.1f}, {likely:.1f}", f"{last.megabytes:.0f}"]
        if args.baseline:
            old_one, old_last = costs[most:]
            gains = [old_one.seconds / one.seconds, old_last.seconds / last.seconds]
            cells += [*(f"{gain:.2f}" for gain in gains), f"{old_last.megabytes:.0f}"]
        print_row(case, f"{one.seconds:.2f}", *cells)

    print_header(f"Two runs of {most} threads", "Seconds in turn", "At once")
    for case in (case for case in SHARING if case in cases):
        rounds = [
            [two_runs(args.binary, case, most, n) for n in (1, 2)] for _ in range(args.rounds)
        ]
        print_row(case, *(f"{statistics.median(of):.1f}" for of in zip(*rounds, strict=True)))


if __name__ == "__main__":
    main()
