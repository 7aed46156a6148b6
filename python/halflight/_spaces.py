"""halflight's spaces and flat rows, as Gymnasium's spaces and values."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

Space = spaces.Space[Any]


def from_description(description: dict[str, Any]) -> Space:
    ((kind, content),) = description.items()
    if kind == "Tuple":
        return spaces.Tuple([from_description(part) for part in content])
    if kind == "Dict":
        return spaces.Dict({name: from_description(part) for name, part in content.items()})
    if kind != "Box":
        space: Space = getattr(spaces, kind)(content)
        return space
    # JSON has no infinity.
    low, high = (
        np.array([missing if of is None else of for of in content[side]], np.float32)
        for side, missing in (("low", -np.inf), ("high", np.inf))
    )
    dtype: Any = np.float32
    if content["integer"] and (np.abs([low, high]) < 2**62).all():
        dtype = np.uint8 if (low >= 0).all() and (high <= 255).all() else np.int64
    shape = content["shape"]
    return spaces.Box(
        low.reshape(shape).astype(dtype), high.reshape(shape).astype(dtype), dtype=dtype
    )


def fitted(ours: Space, theirs: Space) -> Space:
    """`theirs`, with its starts and dtypes, without the Dict fields that `ours` lacks."""
    if isinstance(ours, spaces.Dict) and isinstance(theirs, spaces.Dict):
        if set(ours.keys()) <= set(theirs.keys()):
            return spaces.Dict({name: fitted(part, theirs[name]) for name, part in ours.items()})
    elif isinstance(ours, spaces.Tuple) and isinstance(theirs, spaces.Tuple):
        if len(ours) == len(theirs):
            return spaces.Tuple([fitted(*pair) for pair in zip(ours, theirs, strict=True)])
    elif isinstance(theirs, type(ours)) and _size(ours) == _size(theirs):
        counts = [np.ravel(getattr(of, "nvec", getattr(of, "n", 0))) for of in (ours, theirs)]
        if isinstance(ours, spaces.MultiBinary) or np.array_equal(counts[0], counts[1]):
            return theirs
    raise ValueError(f"the policy was trained with {ours}, and this task has {theirs}")


def _size(leaf: Space) -> int:
    return int(np.prod(leaf.shape or ()))


def _leaves(space: Space, value: Any, name: str) -> Iterator[NDArray[np.float32]]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        keys: Any = sorted(space.keys()) if isinstance(space, spaces.Dict) else range(len(space))
        for key in keys:
            try:
                part = value[key]
            except (LookupError, TypeError):
                raise ValueError(f"{name} lacks the part {key!r} of {space}") from None
            yield from _leaves(space[key], part, f"{name}[{key!r}]")
        return
    row = np.asarray(value, np.float32).ravel()
    fits = row.size == _size(space) and bool(np.isfinite(row).all())
    if fits and isinstance(space, spaces.Box):
        fits = len(space.shape) < 2 or np.shape(value) == space.shape
    elif fits:
        row = row - np.ravel(getattr(space, "start", 0)).astype(np.float32)
        counts = 2 if isinstance(space, spaces.MultiBinary) else getattr(space, "nvec", None)
        counts = getattr(space, "n", None) if counts is None else counts
        fits = bool(((row >= 0) & (row < np.ravel(np.array(counts))) & (row % 1 == 0)).all())
    if not fits:
        raise ValueError(f"{name} is not a finite value of {space}")
    yield row


def flatten(space: Space, value: Any, name: str) -> bytes:
    """Errors call the value `name`."""
    return b"".join(row.tobytes() for row in _leaves(space, value, name))


def unflatten(space: Space, data: bytes) -> Any:
    row = np.frombuffer(data, np.float32)

    def take(part: Space) -> Any:
        nonlocal row
        if isinstance(part, spaces.Dict):
            return {name: take(part[name]) for name in sorted(part.keys())}
        if isinstance(part, spaces.Tuple):
            return tuple(take(inner) for inner in part)
        values, row = row[: _size(part)], row[_size(part) :]
        array = values.reshape(part.shape or ()).astype(part.dtype)
        if isinstance(part, spaces.Discrete | spaces.MultiDiscrete):
            return array + part.start
        return array

    return take(space)
