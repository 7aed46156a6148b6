"""Creating a task, and reading what it declares."""

from __future__ import annotations

import contextlib
import difflib
import importlib
import inspect
import os
import random
import re
import sys
from typing import Any

import gymnasium as gym
import numpy as np

from . import factories
from .faults import Fault

OLDEST_GYMNASIUM = (0, 29)


def require_recent_gymnasium() -> None:
    if tuple(map(int, re.findall(r"\d+", gym.__version__)[:2])) < OLDEST_GYMNASIUM:
        remedy = f"upgrade it with `{sys.executable} -m pip install -U gymnasium`"
        found = f"this Python has Gymnasium {gym.__version__}"
        raise Fault("missing", f"{found}, and halflight needs 1.x or 0.29; {remedy}")


def owner(env: Any, name: str) -> Any:
    """The outermost wrapper that has the attribute `name`, or else the task if it has, or None."""
    # Gymnasium 0.29 has no `has_wrapper_attr`, and its wrappers warn when `hasattr` looks inside.
    while isinstance(env, gym.Wrapper) and name not in dir(env):
        env = env.env
    return env if hasattr(env, name) else None


def distribution(env: gym.Env[Any, Any]) -> dict[str, Any]:
    """The keys of the description that come from the task's `task_distribution`, if it has one."""
    if (holder := owner(env, "task_distribution")) is None:
        return {}
    declared = holder.task_distribution
    if not isinstance(declared, dict):
        raise Fault("input", f"task_distribution must be a dict, not {declared!r:.200}")
    counts = {"episodes": 1, "training_tasks": None, "held_out_tasks": 0}
    known = [*counts, "varied_starts", "reports_success", "reward_range"]
    for key in declared:
        if key not in known:
            raise Fault("input", f"task_distribution has the unknown key {key!r}", str(key), known)
    trials: dict[str, Any] = {
        "varied_starts": bool(declared.get("varied_starts")),
        "reports_success": bool(declared.get("reports_success")),
        "reward_query": owner(env, "task_reward") is not None,
    }
    for key, default in counts.items():
        count = declared.get(key, default)
        if not isinstance(count, (int, np.integer)) or not 0 <= count < 2**32:
            raise Fault("input", f"task_distribution[{key!r}] must be a count, not {count!r:.200}")
        trials[key] = int(count)
    if (ends := declared.get("reward_range")) is None:
        return {"trials": trials}
    with contextlib.suppress(TypeError, ValueError):
        low, high = map(float, ends)
        if -np.inf < low <= high < np.inf:
            return {"trials": trials, "reward_range": [low, high]}
    form = "two finite numbers in order"
    raise Fault("input", f"task_distribution['reward_range'] must be {form}, not {ends!r:.200}")


def seed_globals(seed: int) -> None:
    """Seeds the generators that tasks use by mistake instead of their own."""
    random.seed(seed)
    np.random.seed(seed)


def import_task_module(module: str) -> None:
    # Only now does the current folder count, so no file in it runs unless a module was named.
    sys.path.insert(0, os.getcwd())
    try:
        importlib.import_module(module)
    except ModuleNotFoundError as error:
        files = [name[:-3] for name in os.listdir() if name.endswith(".py")]
        near = difflib.get_close_matches(module, files, cutoff=0.8)
        if near and f"{module}.".startswith(f"{error.name}."):
            raise Fault("input", f"there is no module `{module}`", module, near) from None
        raise


def make(task: str, module: str | None, args: dict[str, Any]) -> gym.Env[Any, Any]:
    if task.endswith("()") and not module:
        return factories.make(task.removesuffix("()"), args)
    try:
        # halflight checks every step itself, where Gymnasium's checker looks only at the first.
        return gym.make(task, **{"disable_env_checker": True, **args})
    except gym.error.DependencyNotInstalled as error:
        raise Fault("missing", f"{error} (with {sys.executable})") from None
    except gym.error.Error:
        if task in gym.registry:
            raise
        hint = "" if module else " (a task from another package is `gym:MODULE:ID`)"
        raise Fault("input", f"Gymnasium has no task `{task}`{hint}", task, gym.registry) from None
    except TypeError as error:
        found = re.search(r"unexpected keyword argument '(\w+)'", str(error))
        if not found or found[1] not in args:
            raise
        message = f"env.args.{found[1]}: the task has no such argument"
        raise Fault("input", message, found[1], argument_names(task)) from None


def argument_names(task: str) -> list[str]:
    creator = getattr(gym.registry.get(task), "entry_point", None)
    if isinstance(creator, str):
        creator = gym.envs.registration.load_env_creator(creator)
    parameters = inspect.signature(creator).parameters.values() if creator else ()
    return [each.name for each in parameters if each.kind != each.VAR_KEYWORD]
