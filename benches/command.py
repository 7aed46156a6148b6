"""Running the programs that the benchmarks time."""

import json
import os
import shlex
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomllib

ROOT = Path(__file__).resolve().parent.parent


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
    """A run, with the evaluation of its last checkpoint."""

    flags: list[str]
    finished: Finished
    score: dict[str, Any]
    metrics: list[dict[str, float]]
    config: dict[str, Any]

    def row(self) -> dict[str, Any]:
        """What results.jsonl holds about every run."""
        return {
            "command": shlex.join(["halflight", "train", *self.flags]),
            "steps": self.finished.result["steps"],
            "score": round(self.score["mean_return"], 4),
            "error": round(self.score["std_error"] or 0, 4),
            "sampled": self.config["eval"]["sample"],
            "seconds": round(self.finished.cpu_seconds, 1),
            "megabytes": round(self.finished.megabytes),
        }


def train(binary: str, flags: str, seed: int, episodes: int) -> Trained:
    """Trains on one thread, with the example tasks on Python's path."""
    words = [*shlex.split(flags), "--threads", "1", "--seed", str(seed)]
    env = {**os.environ, "PYTHONPATH": str(ROOT / "examples")}
    with tempfile.TemporaryDirectory() as out:
        finished = run(binary, "train", *words, "--out", out, "--json", env=env)
        score = run(binary, "eval", out, "--episodes", episodes, "--threads", 1, "--json", env=env)
        metrics = list(map(json.loads, Path(out, "metrics.jsonl").read_text().splitlines()))
        config = tomllib.loads(Path(out, "config.toml").read_text())
    return Trained(words, finished, score.result, metrics, config)
