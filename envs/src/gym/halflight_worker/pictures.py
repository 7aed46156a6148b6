"""A task's own picture of itself, for `halflight render`."""

from __future__ import annotations

import struct
from typing import Any

import gymnasium as gym
import numpy as np

from .faults import Fault
from .tasks import make

MODE = "rgb_array"
NEEDED = f'with render_mode="{MODE}", `render` must return an array of [height, width, 3] bytes'


def make_drawing(task: str, module: str | None, args: dict[str, Any]) -> gym.Env[Any, Any]:
    try:
        return make(task, module, {**args, "render_mode": MODE})
    except Fault as fault:
        if fault.fields["name"] != "render_mode":
            raise
    # It may still draw, without being asked to.
    return make(task, module, args)


def draw(env: gym.Env[Any, Any]) -> bytes:
    """A u32 width, a u32 height and the pixels."""
    try:
        drawn = env.render()
    except gym.error.DependencyNotInstalled as error:
        raise Fault("missing", str(error)) from None
    except NotImplementedError:
        drawn = None
    if drawn is None:
        raise Fault("input", f"the task has no picture; {NEEDED}")
    pixels = np.asarray(drawn)
    is_image = pixels.ndim == 3 and pixels.shape[2] in (3, 4) and pixels.size > 0
    if not (is_image and pixels.dtype.kind in "iu" and 0 <= pixels.min() <= pixels.max() <= 255):
        found = f"{type(drawn).__name__} of shape {list(pixels.shape)} and type {pixels.dtype}"
        raise Fault("input", f"the task drew a {found}; {NEEDED}")
    height, width, _ = pixels.shape
    return struct.pack("=II", width, height) + pixels[:, :, :3].astype(np.uint8).tobytes()
