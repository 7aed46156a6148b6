"""Measures `ppo`'s defaults, one thread a run, and records the rows in results.jsonl.

    python3 benches/recipe.py memory
    python3 benches/recipe.py popgym --minutes 3 --only Labyrinth
    python3 benches/tables.py

memory: seven tasks that need memory or exploration.  popgym: all 48 of its tasks.
parts: the `quick` suite, without each part of the recipe in turn.  short: small budgets.
long: the `long-memory` suite.  race: the time to a score, beside the Python peers, which
`benches/compare` installs.
"""

import argparse
import os
import shlex
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import tomllib
from command import ROOT, run, train
from rows import FIRST_SEED, record

MEMORY = {
    "popgym/RepeatPreviousMedium": 0.2,
    "popgym/RepeatPreviousHard": 0.3,
    "popgym/RepeatFirstHard": 1.5,
    "popgym/CountRecallEasy": 1.0,
    "popgym/AutoencodeEasy": 1.2,
    "minigrid/DoorKey-8x8": 0.5,
    "t-maze length=50": 0.6,
}
PARTS = {
    "all": "",
    "lstm": "--set agent.memory.kind=lstm",
    "short rollouts": "--set agent.rollout_length=16 --set agent.minibatches=4",
    "no AIS": "--set agent.ais=false",
    "no centering": "--set agent.centered_steps=0",
    "no barrier": "--set agent.barrier_weight=0",
    "no bonus": "--set agent.exploration_bonus=0",
}
PASSIVE = "configs/ppo/passive-t-maze.toml"
RACE = {
    "repeat-previous-easy": "popgym/RepeatPreviousEasy",
    "repeat-first-easy": "popgym/RepeatFirstEasy",
    "repeat-previous-medium": "popgym/RepeatPreviousMedium",
}
PEERS = {"sb3-contrib": "sb3_recurrent_ppo.py", "JAX": "jax_recurrent_ppo.py"}
RACE_SCORE, RACE_SECONDS = 0.9, 60


@dataclass
class Job:
    """`task` is an id, and then any `env.args`."""

    task: str
    flags: str
    variant: str = ""
    seeds: int = 1


def suite(name: str) -> dict[str, dict[str, Any]]:
    tasks = tomllib.loads((ROOT / "suites" / f"{name}.toml").read_text())["task"]
    return {
        " ".join([of["env"], *(f"{key}={value}" for key, value in of.get("args", {}).items())]): of
        for of in tasks
    }


def jobs(table: str, minutes: float | None) -> Iterator[Job]:
    if table == "memory":
        for task, enough in MEMORY.items():
            yield Job(task, f"--minutes {minutes or enough}", seeds=3)
    elif table == "popgym":
        for task in suite("popgym"):
            yield Job(task, f"--minutes {minutes or 3}")
    elif table == "parts":
        for variant, flags in PARTS.items():
            for task, entry in suite("quick").items():
                yield Job(task, f"--steps {entry['steps']} {flags}", variant)
    elif table == "short":
        yield Job("gym:cue_recall:CueRecall-v0", "--steps 100000", seeds=5)
        yield Job("gym:CartPole-v1", "--steps 200000", seeds=3)
    elif table == "long":
        for task, entry in suite("long-memory").items():
            length = entry.get("args", {}).get("length")
            if entry["env"] == "memory-len":
                yield Job(task, f"--steps {entry['steps']}")
            elif task == "minigrid/MemoryS11":
                yield Job(task, "configs/ppo/memory-s11.toml")
            elif entry["env"] == "passive-t-maze" and length >= 500:
                scaled = f"--steps {60_000 * length} --set agent.rollout_length={length + 1}"
                yield Job(task, f"{PASSIVE} {scaled}", seeds=3 if length == 500 else 1)
    else:
        for name, task in RACE.items():
            yield Job(task, f"--steps 2000000 --until-return {RACE_SCORE} --set eval.every=0")
            yield from (Job(task, name, peer) for peer in PEERS)


def train_own(binary: str, job: Job, seed: int, has_curve: bool) -> dict[str, Any]:
    task, *arguments = job.task.split()
    flags = [job.flags, "--env", task, *(f"--set env.args.{of}" for of in arguments)]
    trained = train(binary, " ".join(flags), seed, episodes=200)
    returns = [of for of in trained.metrics if "train/return" in of]
    curve = [[of["step"], round(of["train/return"], 3)] for of in returns]
    return trained.row() | ({"curve": curve} if has_curve else {})


def train_peer(python: str, job: Job, seed: int) -> dict[str, Any]:
    flags = [f"benches/peers/{PEERS[job.variant]}", job.flags, "--steps", "10000000"]
    flags += ["--seed", str(seed), "--target", str(RACE_SCORE), "--seconds", str(RACE_SECONDS)]
    flags += ["--threads", "1"] if job.variant == "sb3-contrib" else []
    result = run("taskset", "-c", min(os.sched_getaffinity(0)), python, *flags).result
    return {
        "command": shlex.join(["python", *flags]),
        "steps": result["steps"],
        "score": round(result["mean_return"], 4),
        "seconds": round(result["processor_seconds"], 1),
        "curve": result["curve"][:: max(1, len(result["curve"]) // 60)] + result["curve"][-1:],
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("table", choices=["memory", "popgym", "parts", "short", "long", "race"])
    parser.add_argument("--binary", default="target/release/halflight")
    parser.add_argument("--peers", default="target/python-peers/bin/python")
    parser.add_argument("--minutes", type=float, help="for the runs that are timed")
    parser.add_argument(
        "--only", nargs="+", default=[""], help="parts of tasks' or variants' names"
    )
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time")
    args = parser.parse_args()

    def measure(job: Job, seed: int) -> None:
        row = {"table": args.table, "task": job.task, "variant": job.variant, "seed": seed}
        if job.variant in PEERS:
            record(row | train_peer(args.peers, job, seed))
        else:
            record(row | train_own(args.binary, job, seed, has_curve=args.table == "race"))

    with ThreadPoolExecutor(args.jobs) as pool:
        runs = [
            pool.submit(measure, job, seed)
            for job in jobs(args.table, args.minutes)
            if any(part in f"{job.task}, {job.variant}" for part in args.only)
            for seed in range(FIRST_SEED, FIRST_SEED + job.seeds)
        ]
    for finished in runs:
        finished.result()


if __name__ == "__main__":
    main()
