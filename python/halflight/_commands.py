"""`train`, `eval` and `solve` as functions. Each returns what its command prints with `--json`."""

import json
import os
import warnings
from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np

from . import _native

Path = str | os.PathLike[str]


class TrainReport(TypedDict):
    run: str
    steps: int
    seconds: float
    prepare_seconds: float
    steps_per_second: float
    mean_return: float | None
    resumed_from: int
    interrupted: bool


class _Score(TypedDict):
    episodes: int
    mean_return: float
    std_error: float
    mean_length: float
    mean_discounted_return: float
    discounted_std_error: float
    discount: float
    notices: list[str]


class Evaluation(_Score, total=False):
    """The optional keys come with a model, a task distribution or a probe."""

    optimal_lower: float
    optimal_upper: float
    blind_value: float
    bounds_apply: bool
    share_covered: float | None
    training_tasks: dict[str, Any]
    held_out_tasks: dict[str, Any] | None
    probe: dict[str, Any]


class SolveReport(TypedDict):
    lower: float
    upper: float
    blind_value: float
    seconds: float
    backups: int
    vectors: int
    stop: str
    run: str | None
    notices: list[str]


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise TypeError(f"a setting cannot be a {type(value).__name__}")


def to_json(value: object) -> str:
    return json.dumps(value, default=_plain, allow_nan=False)


def _settings(settings: Mapping[str, Any] | None, **named: Any) -> list[tuple[str, str]]:
    given = [(key, value) for key, value in named.items() if value is not None]
    return [(key, to_json(value)) for key, value in [*(settings or {}).items(), *given]]


def train(
    config: Path | None = None,
    *,
    out: Path,
    agent: str | None = None,
    env: Path | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int | None = None,
    steps: int | None = None,
    threads: int | None = None,
    resume: bool = False,
) -> TrainReport:
    """Trains a preset, a TOML file, or an `agent` on an `env`, into the run folder `out`.

    `settings` maps dotted config keys to values. Ctrl-C saves the run and raises
    `KeyboardInterrupt`; `resume` then continues it.
    """
    changes = _settings(settings, **{"agent.kind": agent}, seed=seed, steps=steps, threads=threads)
    task = None if env is None else os.fspath(env)
    report: TrainReport = json.loads(
        _native.train(
            config, task, changes, out, resume, lambda of: warnings.warn(of, stacklevel=3)
        )
    )
    return report


def evaluate(
    run: Path,
    *,
    episodes: int = 100,
    seed: int = 0,
    env: Path | None = None,
    settings: Mapping[str, Any] | None = None,
    best: bool = False,
    sample: bool | None = None,
    probe: bool = False,
) -> Evaluation:
    """Scores a run or a checkpoint. `settings` changes `env.` keys."""
    task, play = None if env is None else os.fspath(env), (episodes, seed, best, probe)
    score: Evaluation = json.loads(_native.evaluate(run, play, task, _settings(settings), sample))
    return score


def solve(
    env: Path,
    *,
    solver: str | None = None,
    timeout: float = 60,
    precision: float | None = None,
    horizon: int | None = None,
    threads: int | None = None,
    settings: Mapping[str, Any] | None = None,
    out: Path | None = None,
) -> SolveReport:
    """Bounds the optimal value of a task's model. `out` saves the policy, for `load`."""
    threads = min(os.cpu_count() or 1, 4) if threads is None else threads
    changes = _settings(
        settings,
        solver=solver,
        timeout=timeout,
        precision=precision,
        horizon=horizon,
        threads=threads,
    )
    report: SolveReport = json.loads(_native.solve(os.fspath(env), changes, out))
    return report
