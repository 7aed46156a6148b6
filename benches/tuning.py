"""`halflight tune` against random search, with equal processor time.

python benches/tuning.py target/release/halflight

Random search is `tune --sampler random --pruner none`, in the same space. Each search is stopped
when it has used its time, and its best trial is then scored on new seeds. It needs Linux.
"""

import argparse
import json
import os
import signal
import statistics
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

from command import run

# So few steps that the untuned config falls short, which leaves something to find.
TASKS = {
    "CartPole without velocities": ["ppo/cartpole-no-velocity", "--steps", "10000"],
    "CartPole": ["dqn/cartpole", "--steps", "15000"],
}
METHODS = {"tune": [], "random": ["--sampler", "random", "--pruner", "none"]}


def cpu_seconds(pid: int) -> float:
    """Of a process and its children, ended or not."""
    try:
        ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:15]
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except OSError:
        return 0
    own = sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")
    return own + sum(cpu_seconds(int(child)) for child in children)


def search(words: list[str], seconds: float) -> list[dict[str, Any]]:
    """The trials of a search that is stopped after these processor `seconds`."""
    with tempfile.TemporaryDirectory() as folder:
        words = [*words, "--trials", "100000", "--jobs", "1", "--out", folder, "--json"]
        with subprocess.Popen(words, stdout=subprocess.PIPE) as process:
            while process.poll() is None and cpu_seconds(process.pid) < seconds:
                time.sleep(0.1)
            process.send_signal(signal.SIGTERM)
            trials: list[dict[str, Any]] = json.loads(process.communicate()[0])["trials"]
    return trials


def score(program: str, task: list[str], settings: dict[str, Any], seeds: int) -> float:
    changes = [f"--set={key}={json.dumps(value)}" for key, value in settings.items()]
    with tempfile.TemporaryDirectory() as folder:
        new = ["--first-seed", 900_000, "--seeds", seeds, "--jobs", 1]
        run(program, "sweep", *task, *changes, *new, "--out", folder, "--json")
        logs = [of.read_text().splitlines() for of in Path(folder).glob("*/metrics.jsonl")]
    return float(statistics.mean(json.loads(lines[-1])["eval/return"] for lines in logs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program")
    parser.add_argument("--seconds", type=float, default=300, help="processor time of a search")
    parser.add_argument("--searches", type=int, default=3)
    parser.add_argument("--seeds", type=int, default=5, help="that a best trial is scored on")
    args = parser.parse_args()
    print("| Task | Search | Trials | Returns | Median |\n|---|---|---|---|--:|")
    for name, task in TASKS.items():
        print(f"| {name} | untuned | | | {score(args.program, task, {}, args.seeds):.0f} |")
        for method, flags in METHODS.items():
            counts, scores = [], []
            for seed in range(args.searches):
                words = [args.program, "tune", *task, *flags, "--seed", str(seed)]
                trials = [of for of in search(words, args.seconds) if of["state"] != "running"]
                complete = [of for of in trials if of["state"] == "complete"]
                best = max(complete, key=lambda trial: trial["score"])
                counts.append(str(len(trials)))
                scores.append(score(args.program, task, best["settings"], args.seeds))
            each, median = ", ".join(f"{of:.0f}" for of in scores), statistics.median(scores)
            print(f"| | {method} | {', '.join(counts)} | {each} | {median:.0f} |", flush=True)


if __name__ == "__main__":
    main()
