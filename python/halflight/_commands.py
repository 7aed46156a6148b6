"""`train`, `eval` and `solve` as functions. Each returns what its command prints with `--json`."""

import json
import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypedDict

import numpy as np

from . import _native
from ._factories import Factory, task_id
from ._outside import OutsidePolicy, OwnPolicy

Path = str | os.PathLike[str]


class _Trained(TypedDict):
    run: str
    steps: int
    seconds: float
    prepare_seconds: float
    steps_per_second: float
    mean_return: float | None
    resumed_from: int
    interrupted: bool


class TrainReport(_Trained, total=False):
    adapter: str
    reads_per_update: float


class _Score(TypedDict):
    episodes: int
    mean_return: float
    std_error: float
    mean_length: float
    mean_discounted_return: float
    discounted_std_error: float
    discount: float
    info: dict[str, float]
    info_std_error: dict[str, float]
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
    env: Path | Factory | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int | None = None,
    steps: int | None = None,
    threads: int | None = None,
    resume: bool = False,
    init: Path | None = None,
    callback: Callable[[int, dict[str, float]], bool | None] | None = None,
) -> TrainReport:
    """Trains a preset, a TOML file, or an `agent` on an `env`, into the run folder `out`.

    `env` is a task's id, or a function or class that makes a Gymnasium environment. `settings` maps
    dotted config keys to values. `callback` gets the step and the metrics of each logged line, and
    stops the run by returning False. Ctrl-C and an exception in `callback` save the run and are
    then raised; `resume` continues it. `init` is a run or checkpoint to take the weights from.
    """
    if not (callback is None or callable(callback)):
        raise ValueError("`callback` must be a function of the step and the metrics")
    named = {"agent.kind": agent, "init": None if init is None else os.fspath(init)}
    changes = _settings(settings, **named, seed=seed, steps=steps, threads=threads)

    def goes_on(step: int, metrics: list[tuple[str, float]]) -> bool:
        answer = callback(step, dict(metrics)) if callback else None
        return answer is None or bool(answer)

    hooks = (lambda of: warnings.warn(of, stacklevel=3), None if callback is None else goes_on)
    with task_id(env) as task:
        report: TrainReport = json.loads(_native.train(config, task, changes, out, resume, hooks))
    return report


def evaluate(
    run: Path | OwnPolicy,
    *,
    episodes: int = 100,
    seed: int = 0,
    env: Path | Factory | None = None,
    settings: Mapping[str, Any] | None = None,
    best: bool = False,
    sample: bool | None = None,
    probe: bool = False,
    out: Path | None = None,
    name: str | None = None,
) -> Evaluation:
    """Scores a run, a checkpoint, or your own policy on `env`. `settings` changes `env.` keys.

    Your own policy is a function from an observation to an action, an object with `reset` and `act`
    like `Policy`, or one with `predict` like a model of Stable-Baselines3. With one `seed` it meets
    the same episodes as a run does. `out` leaves its score in a run folder, as `name`.
    """
    changes = _settings(settings)
    with task_id(env) as task:
        if isinstance(run, str | os.PathLike):
            if out is not None or name is not None:
                raise ValueError("`out` and `name` go with your own policy, not with a run")
            found = _native.evaluate(run, (episodes, seed, best, probe), task, changes, sample)
        elif task is None:
            raise ValueError("your own policy needs an `env` to play")
        elif best or probe:
            raise ValueError("`best` and `probe` go with a run, not with your own policy")
        else:
            policy = OutsidePolicy(run, env if callable(env) else None, sample)
            record = None if out is None else (out, name or policy.name)
            found = _native.evaluate_policy(
                policy.start, policy.reads_rewards, (episodes, seed), task, changes, record
            )
    score: Evaluation = json.loads(found)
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
