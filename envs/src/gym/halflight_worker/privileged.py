"""The keys of `info` that `env.privileged` names."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from .faults import Fault
from .rows import observations, width_of


def space_of(value: Any, path: str) -> gym.Space[Any]:
    """Reals in the shape of `value`, or a Dict of them."""
    if isinstance(value, dict) and value:
        return spaces.Dict({key: space_of(of, f"{path}[{key!r}]") for key, of in value.items()})
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf" or array.size == 0:
        raise Fault("input", f"env.privileged: {path} is not an array of numbers: {value!r:.200}")
    return spaces.Box(-np.inf, np.inf, array.shape)


class Privileged:
    """Reads those of `names` that are not fields of the observation, by the first `info`."""

    def __init__(self, names: list[str], observed: gym.Space[Any], info: dict[str, Any]) -> None:
        fields = [str(key) for key in observed] if isinstance(observed, spaces.Dict) else []
        keys = [name for name in names if name not in fields]
        for key in keys:
            if key not in info:
                cause = "is neither a field of the observation nor a key of the info of reset"
                known = [*fields, *map(str, info)]
                raise Fault("input", f"env.privileged: `{key}` {cause}", key, known)
        space = spaces.Dict({key: space_of(info[key], f"info[{key!r}]") for key in keys})
        self.found = observations(space, "info", [])
        self.described = self.found[0] if self.found else None

    def read(self, info: dict[str, Any], terminated: bool = False) -> bytes:
        """NaN stands for what cannot be read after a termination."""
        if self.found is None:
            return b""
        described, encode = self.found
        try:
            return encode(info)
        except Fault:
            if terminated:
                return np.full(width_of(described), np.nan, "f").tobytes()
            raise
