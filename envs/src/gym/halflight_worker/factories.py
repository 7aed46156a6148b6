"""Creating the task `gym:NAME()`, from a function or class that the Python package has pickled.

The variable HALFLIGHT_FACTORY_NAME names the file. It exists only during the package's call, so no
config or checkpoint can make a worker unpickle anything.
"""

from __future__ import annotations

import os
import pickle
import sys
from typing import Any

import gymnasium as gym

from .faults import Fault, trace

made: list[gym.Env[Any, Any]] = []


def load(name: str) -> Any:
    if (path := os.environ.get(f"HALFLIGHT_FACTORY_{name}")) is None:
        remedy = "pass it to `halflight.train` or `halflight.evaluate` as `env=`"
        raise Fault("input", f"`{name}` is Python code, which a run does not store; {remedy}")
    with open(path, "rb") as file:
        version, folders = pickle.load(file)
        if version != sys.version_info[:2]:
            remedy = "unset HALFLIGHT_PYTHON"
            raise Fault("input", f"`{name}` is for another Python than {sys.executable}; {remedy}")
        sys.path[:0] = [folder for folder in folders if folder not in sys.path]
        try:
            return pickle.load(file)
        except Exception as error:
            raise Fault("input", f"a worker cannot unpickle `{name}`:\n{trace(error)}") from None


def make(name: str, args: dict[str, Any]) -> gym.Env[Any, Any]:
    args = dict(args)
    limit = args.pop("max_episode_steps", None)
    # Each copy has its own pickle, so that `lambda: env` does not give all of them one task.
    env = load(name)(**args)
    if not isinstance(env, gym.Env):
        raise Fault("input", f"`{name}` must return one Gymnasium environment, not {env!r:.200}")
    if any(env.unwrapped is other for other in made):
        raise Fault("input", f"`{name}` must return a new environment each time")
    made.append(env.unwrapped)
    if limit is None:
        return env
    # The wrapper shows its limit only in a spec.
    env.unwrapped.spec = env.unwrapped.spec or gym.envs.registration.EnvSpec(name)
    return gym.wrappers.TimeLimit(env, limit)
