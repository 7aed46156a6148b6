"""The action mask that goes with an observation, wherever the task gives it."""

from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from ._spaces import Space

# The same places, in the same order, as the workers of `gym:` tasks look in.
KEYS = ("action_mask", "action_masks")
METHODS = (*KEYS[::-1], "get_action_mask", "get_action_masks", "valid_action_mask")


def find(env: gym.Env[Any, Any] | None, observation: Any, info: Mapping[str, Any]) -> Any:
    """The mask as the task gives it, or None."""
    for key in KEYS:
        if info.get(key) is not None:
            return info[key]
    for name in METHODS:
        method = env.get_wrapper_attr(name) if env and env.has_wrapper_attr(name) else None
        if callable(method):
            return method()
    return next(_fields(observation), None)


def _fields(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping):
        for key in sorted(value, key=str):
            if key in KEYS or (key == "mask" and "obs" in value):
                yield value[key]
            yield from _fields(value[key])
    elif isinstance(value, tuple):
        for part in value:
            yield from _fields(part)


def flags(space: Space, mask: Any) -> list[bool]:
    """`mask` with the options of each part of `space` end to end, and fields by sorted key."""
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        return _flat(mask)
    keys: Any = list(space.keys()) if isinstance(space, spaces.Dict) else range(len(space))
    if not isinstance(mask, Mapping) and all(np.isscalar(flag) for flag in mask):
        # A flat mask follows the task's order of fields.
        ends = np.cumsum([_options(space[key]) for key in keys])
        mask = dict(zip(keys, np.split(np.asarray(mask), ends[:-1]), strict=True))
    try:
        return [flag for key in sorted(keys) for flag in flags(space[key], mask[key])]
    except LookupError:
        raise ValueError(f"the action mask needs a part for each of {space}") from None


def _flat(mask: Any) -> list[bool]:
    if isinstance(mask, list | tuple):
        return [flag for part in mask for flag in _flat(part)]
    return [bool(flag) for flag in np.ravel(mask)]


def _options(space: Space) -> int:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        return sum(map(_options, space.values() if isinstance(space, spaces.Dict) else space))
    if isinstance(space, spaces.MultiBinary):
        return 2 * int(np.prod(space.shape))
    return int(np.sum(getattr(space, "nvec", getattr(space, "n", 0))))
