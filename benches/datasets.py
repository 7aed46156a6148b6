"""Times `halflight check` on large data sets in every format, and measures its peak memory.

Run it with the Python that has minari and h5py: python benches/datasets.py target/release/halflight
"""

import argparse
import itertools
import multiprocessing
import os
import statistics
import tempfile
import time
import warnings
from pathlib import Path

from command import run

# The sizes of HalfCheetah, as in D4RL.
OBSERVATION, ACTION = 17, 6
# The ids of Minari data sets must have this form.
THEIRS = "cheetah-v0"
# The numbers in a transition of the tasks that we record. Their episodes have 200 and 10 steps.
TASKS = {"pendulum": 5, "umbrella": 25}


def write_with_python(folder: Path, steps: int, length: int) -> None:
    # Imported here, because a child's peak memory counts what its parent held.
    import h5py
    import minari
    import numpy as np
    from gymnasium.spaces import Box
    from minari.data_collector import EpisodeBuffer

    rng, episodes = np.random.default_rng(0), steps // length
    seen = rng.standard_normal((episodes, length + 1, OBSERVATION), np.float32)
    actions = rng.uniform(-1, 1, (episodes, length, ACTION)).astype(np.float32)
    rewards = rng.standard_normal((episodes, length), np.float32)
    last = np.arange(length) == length - 1
    table = {
        "observations": seen[:, :-1].reshape(-1, OBSERVATION),
        "next_observations": seen[:, 1:].reshape(-1, OBSERVATION),
        "actions": actions.reshape(-1, ACTION),
        "rewards": rewards.ravel(),
        "terminals": np.zeros(episodes * length, bool),
        "timeouts": np.tile(last, episodes),
    }
    np.savez(folder / "plain.npz", allow_pickle=False, **table)
    np.savez_compressed(folder / "deflated.npz", allow_pickle=False, **table)
    for name, compression in [("plain.hdf5", None), ("gzip.hdf5", "gzip")]:
        with h5py.File(folder / name, "w") as file:
            for key, array in table.items():
                file.create_dataset(key, data=array, compression=compression)
    os.environ["MINARI_DATASETS_PATH"] = str(folder)
    warnings.simplefilter("ignore")
    flags = {"terminations": [False] * length, "truncations": last.tolist()}
    buffers = [
        EpisodeBuffer(
            observations=seen[at], actions=actions[at], rewards=list(rewards[at]), **flags
        )
        for at in range(episodes)
    ]
    minari.create_dataset_from_buffers(
        THEIRS,
        buffers,
        observation_space=Box(-np.inf, np.inf, (OBSERVATION,)),
        action_space=Box(-1, 1, (ACTION,)),
    )


def measure(program: Path, path: Path, numbers: int, repeats: int) -> None:
    """Prints one row. A transition has these many `numbers`."""
    times, runs = [], []
    for _ in range(repeats):
        start = time.perf_counter()
        runs.append(run(program, "check", path, "--json"))
        times.append(time.perf_counter() - start)
    on_disk = sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file())
    raw, peak = runs[0].result["steps"] * numbers * 4 / 2**20, max(of.megabytes for of in runs)
    cpu = statistics.median(of.cpu_seconds for of in runs)
    print(
        f"{path.name:20} {on_disk / 2**20:8.0f} {statistics.median(times):8.2f} {cpu:6.2f}"
        f" {raw:7.0f} {peak:8.0f} {peak / raw:6.2f}  {runs[0].result['content_hash']}",
        flush=True,
    )


def collect(program: Path, path: Path, task: str, kind: str, steps: int) -> None:
    options = ["--env", task, "--steps", steps, "--format", kind, "--out", path, "--json"]
    made = run(program, "collect", "--random", *options)
    print(f"collected {path.name}: {made.cpu_seconds:.2f} s cpu, {made.megabytes:.0f} MiB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", type=Path, help="the halflight binary")
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--length", type=int, default=1000, help="steps in an episode")
    parser.add_argument("--repeats", type=int, default=3, help="runs to take the median of")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        arguments = (folder, options.steps, options.length)
        writer = multiprocessing.Process(target=write_with_python, args=arguments)
        writer.start()
        writer.join()
        if writer.exitcode != 0:
            raise SystemExit("failed to write the data sets")
        numbers = {path: OBSERVATION + ACTION + 1 for path in sorted(folder.iterdir())}
        for (task, width), kind in itertools.product(TASKS.items(), ["halflight", "minari"]):
            path = folder / f"{task}-{kind}"
            collect(options.program, path, task, kind, options.steps)
            numbers[path] = width
        print("data set             file MiB  seconds    cpu raw MiB peak MiB  ratio  content")
        for path, width in numbers.items():
            measure(options.program, path, width, options.repeats)


if __name__ == "__main__":
    main()
