"""Gymnasium's spaces and values, as halflight's spaces and flat rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from .faults import Fault

# Turns one observation into f32 bytes.
Encoder = Callable[[Any], bytes]
# Turns a [copies, width] array into one action for each copy.
Decoder = Callable[[Any], Iterable[Any]]


def describe_leaf(space: gym.Space[Any], path: str) -> dict[str, Any]:
    """`space` in the JSON form of halflight's `Space`."""
    if isinstance(space, spaces.Discrete):
        return {"Discrete": int(space.n)}
    if isinstance(space, spaces.MultiDiscrete):
        return {"MultiDiscrete": space.nvec.ravel().tolist()}
    if isinstance(space, spaces.MultiBinary):
        return {"MultiBinary": int(np.prod(space.shape))}
    if not isinstance(space, spaces.Box):
        known = "Box, Discrete, MultiDiscrete, MultiBinary, Tuple and Dict"
        raise Fault("input", f"{path} is a {type(space).__name__} space; halflight takes {known}")
    # JSON has no infinity, and many tasks write the greatest float for it anyway.
    most = float(np.finfo(np.float32).max)
    low = np.where(space.bounded_below, space.low.astype(float), -most)
    high = np.where(space.bounded_above, space.high.astype(float), most)
    low_list, high_list = (np.clip(bound, -most, most).ravel().tolist() for bound in (low, high))
    integer = np.dtype(space.dtype).kind != "f"
    return {"Box": {"shape": space.shape, "low": low_list, "high": high_list, "integer": integer}}


def leaf_encoder(space: gym.Space[Any], path: str) -> Encoder:
    shape = space.shape or ()
    start = getattr(space, "start", 0)
    shifted = bool(np.any(start))

    def encode(value: Any) -> bytes:
        # NumPy would turn it into NaN.
        if value is None:
            raise Fault("run", f"{path} is None")
        try:
            array = np.asarray(np.subtract(value, start, dtype=float) if shifted else value, "f")
        except (TypeError, ValueError):
            raise Fault("run", f"{path} is not an array of numbers: {value!r:.200}") from None
        if array.shape != shape and {array.shape, shape} != {(), (1,)}:
            raise Fault("run", f"{path} has shape {array.shape}, but its space declares {shape}")
        return array.tobytes()

    return encode


def observations(
    space: gym.Space[Any], path: str, notices: list[str]
) -> tuple[dict[str, Any], Encoder] | None:
    """The description and the encoder of `space`, or None if it holds only text."""
    if not isinstance(space, (spaces.Dict, spaces.Tuple)):
        if space.dtype is not None and space.dtype.kind in "US":
            notices.append(f"{path} is text, which agents cannot read, so it is dropped")
            return None
        return describe_leaf(space, path), leaf_encoder(space, path)
    described, encoders = {}, []
    for key, part in parts(space):
        if found := observations(part, f"{path}[{key!r}]", notices):
            described[str(key)] = found[0]
            encoders.append((key, found[1]))

    def encode(value: Any) -> bytes:
        chunks = []
        for key, encode_part in encoders:
            try:
                part = value[key]
            except (LookupError, TypeError):
                raise Fault("run", f"{path}[{key!r}] is missing from {value!r:.200}") from None
            chunks.append(encode_part(part))
        return b"".join(chunks)

    return (nested(space, described), encode) if encoders else None


def actions(space: gym.Space[Any], path: str) -> tuple[dict[str, Any], Decoder, int]:
    """The description, the decoder and the width of `space`."""
    if not isinstance(space, (spaces.Dict, spaces.Tuple)):
        return describe_leaf(space, path), leaf_decoder(space), int(np.prod(space.shape or ()))
    described, decoders, width = {}, {}, 0
    for key, part in parts(space):
        described[str(key)], decode_part, size = actions(part, f"{path}[{key!r}]")
        decoders[key] = (decode_part, slice(width, width + size))
        width += size

    def decode(rows: Any) -> Iterable[Any]:
        columns = [decode_part(rows[:, place]) for decode_part, place in decoders.values()]
        values = zip(*columns, strict=True) if columns else [()] * len(rows)
        if isinstance(space, spaces.Tuple):
            return values
        return [dict(zip(decoders, value, strict=True)) for value in values]

    return nested(space, described), decode, width


def leaf_decoder(space: gym.Space[Any]) -> Decoder:
    shape, dtype, start = space.shape or (), np.dtype(space.dtype), getattr(space, "start", 0)
    if isinstance(space, spaces.Discrete) and not start:
        return lambda rows: rows.astype(dtype).flat

    def decode(rows: Any) -> Iterable[Any]:
        values = rows.reshape(len(rows), *shape).astype(float)
        if not isinstance(space, spaces.Box):
            return list((values + start).astype(dtype))
        # A bound that was rounded to f32 can lie just outside the space.
        values = np.minimum(np.maximum(values, space.low), space.high)
        values = (values if dtype.kind == "f" else values.round()).astype(dtype)
        return [values[copy, ...] for copy in range(len(values))]

    return decode


def parts(space: spaces.Dict | spaces.Tuple[Any]) -> list[tuple[Any, gym.Space[Any]]]:
    """The keys and parts of `space`, in the order of halflight's rows."""
    if isinstance(space, spaces.Tuple):
        return list(enumerate(space.spaces))
    return sorted(space.spaces.items(), key=lambda item: str(item[0]))


def nested(space: gym.Space[Any], described: dict[str, Any]) -> dict[str, Any]:
    is_dict = isinstance(space, spaces.Dict)
    return {"Dict": described} if is_dict else {"Tuple": list(described.values())}


def width_of(description: dict[str, Any]) -> int:
    """The floats in a row of a described space."""
    ((kind, content),) = description.items()
    if kind in ("Dict", "Tuple"):
        return sum(map(width_of, content.values() if kind == "Dict" else content))
    if kind == "MultiBinary":
        return int(content)
    return 1 if kind == "Discrete" else len(content["low"] if kind == "Box" else content)
