"""Times the loading of a model, a series and a data set, and of each at ten times the size.

The figures are the least of three runs, less those of a file with next to nothing in it.
"""

import argparse
import random
import tempfile
from collections.abc import Callable
from pathlib import Path

from command import run


def model(binary: str, path: Path, states: int) -> list[object]:
    file = path.with_suffix(".pomdp")
    with file.open("w") as out:
        out.write(f"discount: 0.95\nstates: {states}\nactions: 4\nobservations: 8\n")
        for action in range(4):
            for state in range(states):
                out.write(f"T: {action} : {state} : {state} 0.25\n")
                out.write(f"T: {action} : {state} : {(state + action + 1) % states} 0.75\n")
                out.write(f"O: {action} : {state} : {state % 8} 1\n")
                out.write(f"R: {action} : {state} : * : * {state % 5}\n")
    return [binary, "check", file]


def series(binary: str, path: Path, rows: int) -> list[object]:
    file, rng = path.with_suffix(".csv"), random.Random(0)
    with file.open("w") as out:
        out.write("x,y\n")
        out.writelines(f"{rng.random():.5f},{rng.random():.5f}\n" for _ in range(rows))
    once = ["--restarts", 1, "--iterations", 1, "--threads", 1]
    return [binary, "hmm", "fit", file, "--states", 1, *once]


def data_set(binary: str, path: Path, steps: int) -> list[object]:
    run(binary, "collect", "--random", "--env=cartpole", "--steps", steps, "--out", path, "--json")
    return [binary, "check", path]


Maker = Callable[[str, Path, int], list[object]]
INPUTS: list[tuple[str, Maker, int]] = [
    ("a `.pomdp` file, in states", model, 15_000),
    ("a CSV file, in rows", series, 200_000),
    ("a data set, in steps", data_set, 1_000_000),
]


def cost(binary: str, make: Maker, size: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        command = make(binary, Path(folder) / "input", size)
        runs = [run(*command, "--json") for _ in range(3)]
    return min(of.cpu_seconds for of in runs), min(of.megabytes for of in runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/halflight")
    binary = parser.parse_args().binary
    print("| Input | Size | Seconds | MB | At ten times: seconds | MB |\n|---|--:|--:|--:|--:|--:|")
    for name, make, size in INPUTS:
        idle, *costs = (cost(binary, make, of) for of in (10, size, 10 * size))
        cells = [f"{seconds - idle[0]:.3f} | {memory - idle[1]:.0f}" for seconds, memory in costs]
        print(f"| {name} | {size:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
