"""The seconds of one recurrent PPO update on `wgpu`, for each of several builds.

    python3 benches/gpu_overhead.py target/release/halflight OTHER_BINARY

Two runs of one rollout differ only in their epochs, so their difference holds no acting and no
compiling. On a software adapter this measures the cost of launches and reads, not a GPU's speed.
"""

import argparse
import statistics
import tempfile

from command import run

EPOCHS, MINIBATCHES = (2, 6), 4


def seconds(binary: str, epochs: int) -> float:
    flags = ["--steps", 2048, "--set", f"agent.epochs={epochs}", "--device", "wgpu", "--json"]
    with tempfile.TemporaryDirectory() as out:
        report = run(binary, "train", "bench/ppo-repeat-previous", *flags, "--out", out).result
    return float(report["seconds"])


def update_seconds(binary: str) -> float:
    few, many = EPOCHS
    return (seconds(binary, many) - seconds(binary, few)) / ((many - few) * MINIBATCHES)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binaries", nargs="+")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    for binary in args.binaries:
        # The driver keeps the kernels that it has compiled.
        seconds(binary, 1)
        median = statistics.median(update_seconds(binary) for _ in range(args.rounds))
        print(f"{binary}: {median:.3f} s an update", flush=True)


if __name__ == "__main__":
    main()
