"""Running the programs that the benchmarks time."""

import json
import os
import shlex
import statistics
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomllib

ROOT = Path(__file__).resolve().parent.parent
QUIET = "--set eval.every=0 --set checkpoint.every=0"


@dataclass
class Finished:
    """The JSON that a program printed last, and what the program cost."""

    result: dict[str, Any]
    cpu_seconds: float
    megabytes: float


def run(*command: object, env: dict[str, str] | None = None) -> Finished:
    """Runs a program to its end. Its standard error passes through."""
    words = [str(word) for word in command]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=env) as process:
        assert process.stdout is not None
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        raise SystemExit(f"failed: {' '.join(words)}")
    result = json.loads(printed.splitlines()[-1])
    return Finished(result, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


@dataclass
class Trained:
    """A run, with the evaluation of its last checkpoint if it had one."""

    flags: list[str]
    finished: Finished
    evaluated: Finished | None
    metrics: list[dict[str, float]]
    config: dict[str, Any]

    @property
    def score(self) -> dict[str, Any]:
        assert self.evaluated, "the run was not evaluated"
        return self.evaluated.result

    def logged(self, metric: str) -> list[float]:
        return [line[metric] for line in self.metrics if metric in line]

    def mean_of(self, metric: str, last: float = 1) -> float:
        """The mean of a logged metric over the `last` share of the run."""
        start = (1 - last) * self.metrics[-1]["step"]
        lines = (line for line in self.metrics if metric in line and line["step"] > start)
        return statistics.mean(line[metric] for line in lines)

    def row(self) -> dict[str, Any]:
        """What results.jsonl holds about every run."""
        row = {
            "command": shlex.join(["halflight", "train", *self.flags]),
            "steps": self.finished.result["steps"],
        }
        if self.evaluated:
            row["score"] = round(self.score["mean_return"], 4)
            row["error"] = round(self.score["std_error"] or 0, 4)
            row["sampled"] = self.config["eval"]["sample"]
        row["seconds"] = round(self.finished.cpu_seconds, 1)
        return row | {"megabytes": round(self.finished.megabytes)}


def train(binary: str, flags: str, seed: int, episodes: int = 0) -> Trained:
    """Trains with the example tasks on Python's path, and evaluates if there are `episodes`.

    The run has one thread and `seed`, unless `flags` say otherwise.
    """
    words = shlex.split(flags)
    for flag, value in [("--threads", 1), ("--seed", seed)]:
        if not any(word.partition("=")[0] == flag for word in words):
            words += [flag, str(value)]
    paths = filter(None, [str(ROOT / "examples"), os.environ.get("PYTHONPATH")])
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(paths)}
    with tempfile.TemporaryDirectory() as out:
        finished = run(binary, "train", *words, "--out", out, "--json", env=env)
        metrics = list(map(json.loads, Path(out, "metrics.jsonl").read_text().splitlines()))
        config = tomllib.loads(Path(out, "config.toml").read_text())
        evaluation = ["eval", out, "--episodes", episodes, "--threads", config["threads"], "--json"]
        evaluated = run(binary, *evaluation, env=env) if episodes else None
    return Trained(words, finished, evaluated, metrics, config)
