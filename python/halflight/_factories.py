"""Handing a function or class that makes a task to the workers of `gym:` tasks."""

import contextlib
import functools
import os
import pickle
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import gymnasium as gym

Factory = Callable[..., gym.Env[Any, Any]]

# Workers find a factory by its name alone, so each name serves one thread at a time.
_locks: "dict[str, threading.RLock]" = {}


def name_of(function: object) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    name: str = getattr(function, "__name__", type(function).__name__)
    return name.strip("<>")


@contextlib.contextmanager
def task_id(env: str | os.PathLike[str] | Factory | None) -> Iterator[str | None]:
    """The `env.id` of `env`. That of a factory is valid only within this context."""
    if env is None or isinstance(env, str | os.PathLike):
        yield None if env is None else os.fspath(env)
        return
    if not callable(env):
        raise ValueError(f"`env` must be an id, or a function or class, not {env!r:.200}")
    name = re.sub(r"\W", "_", name_of(env))
    try:
        pickled = cloudpickle.dumps(env)
    except Exception as error:
        raise ValueError(
            f"`{name}` cannot be pickled for the worker processes: {error}; "
            "create such objects inside it"
        ) from error
    variable = f"HALFLIGHT_FACTORY_{name}"
    with _locks.setdefault(name, threading.RLock()), tempfile.NamedTemporaryFile() as file:
        pickle.dump((sys.version_info[:2], [os.path.abspath(of) for of in sys.path]), file)
        file.write(pickled)
        file.flush()
        # A callback may evaluate with another factory of the same name.
        outer, os.environ[variable] = os.environ.get(variable), file.name
        try:
            yield f"gym:{name}()"
        finally:
            if outer is None:
                del os.environ[variable]
            else:
                os.environ[variable] = outer
