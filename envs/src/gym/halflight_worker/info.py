"""The user's own metrics, from the `info` of an episode's last step."""

from __future__ import annotations

import itertools
import math
import numbers
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

NUMBER, FLAG, OTHER = range(3)
COUNT = struct.Struct("=I")
# A value, its kind, and the length of the name that follows.
ENTRY = struct.Struct("=dBI")
EMPTY = COUNT.pack(0)
# halflight keeps fewer and shorter names than these, and says so.
MOST_ENTRIES, LONGEST_NAME = 256, 128
DEEPEST = 3


def read(value: Any) -> tuple[float, int]:
    """`value` as a number, and its kind."""
    if isinstance(value, float):
        return value, NUMBER
    # NumPy's scalars, and the arrays and tensors of any library that hold one element.
    if getattr(value, "shape", None) in ((), (1,)) and hasattr(value, "item"):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if isinstance(value, bool):
        return value, FLAG
    if not isinstance(value, numbers.Real):
        return 0.0, OTHER
    try:
        return float(value), NUMBER
    except OverflowError:
        return math.inf, NUMBER


def is_metric(value: Any) -> bool:
    return isinstance(value, dict) or read(value)[1] != OTHER


def entries(info: dict[Any, Any], prefix: str, depth: int) -> Iterator[bytes]:
    for key, value in info.items():
        if isinstance(value, dict) and depth < DEEPEST:
            yield from entries(value, f"{prefix}{key}/", depth + 1)
        else:
            name = f"{prefix}{key}"[:LONGEST_NAME].encode(errors="replace")
            yield ENTRY.pack(*read(value), len(name)) + name


def encode(info: Any) -> bytes:
    """A count, and that many entries."""
    if not isinstance(info, dict) or not info:
        return EMPTY
    found = list(itertools.islice(entries(info, "", 1), MOST_ENTRIES))
    return COUNT.pack(len(found)) + b"".join(found)
