"""Measuring the runs of a table, which core_methods.py and other_methods.py declare."""

import argparse
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from command import Trained, train
from rows import FIRST_SEED, Row, record


@dataclass
class Job:
    task: str
    variant: str
    flags: str
    seeds: int
    # With none, the last checkpoint is not evaluated.
    episodes: int = 1000
    # Fields of the row besides those of every run, or in their place.
    extra: Callable[[Trained], Row] = lambda _: {}


def agent_flags(settings: str) -> str:
    """The flags that set some keys of `[agent]`, given as `KEY=VALUE KEY=VALUE`."""
    return " ".join(f"--set agent.{setting}" for setting in settings.split())


def measure(binary: str, job: Job, seed: int) -> Iterator[Row]:
    run = train(binary, job.flags, seed, job.episodes)
    extra = job.extra(run)
    # The error is that of the mean return, so it does not go with another score.
    yield {
        key: of for key, of in run.row().items() if key != "error" or "score" not in extra
    } | extra


def main(
    description: str,
    tables: Iterable[Callable[[], Iterator[Job]]],
    rows_of: Callable[[str, Job, int], Iterator[Row]] = measure,
) -> None:
    """Records the table that the command line names. A table has the name of its function."""
    named = {table.__name__.replace("_", "-"): table for table in tables}
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("table", choices=named)
    parser.add_argument("--binary", default="target/release/halflight")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of `TASK, VARIANT, SEED`")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time")
    args = parser.parse_args()

    def store(job: Job, seed: int) -> None:
        key = {"table": args.table, "task": job.task, "variant": job.variant, "seed": seed}
        for row in rows_of(args.binary, job, seed):
            record(key | row)

    with ThreadPoolExecutor(args.jobs) as pool:
        runs = [
            pool.submit(store, job, seed)
            for job in named[args.table]()
            for seed in range(FIRST_SEED, FIRST_SEED + job.seeds)
            if any(part in f"{job.task}, {job.variant}, {seed}" for part in args.only)
        ]
    for finished in runs:
        finished.result()
