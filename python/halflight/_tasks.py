"""The native tasks as Gymnasium environments."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from . import _native
from ._commands import Path, to_json
from ._spaces import flatten, from_description, unflatten

Info = dict[str, Any]


class TaskEnv(gym.Env[Any, Any]):
    """A built-in task or a model file. Other keywords are the task's `env.args`.

    On a task distribution an episode is a whole trial, in a random training task unless
    `options={"task": N}` names one.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}

    def __init__(
        self,
        task: Path,
        *,
        time_limit: int | None = None,
        wrappers: Sequence[Mapping[str, Any]] = (),
        render_mode: str | None = None,
        **args: Any,
    ) -> None:
        config = {"id": task, "time_limit": time_limit, "wrappers": wrappers, "args": args}
        self._task = _native.Task(to_json(config), render_mode is not None)
        described = json.loads(self._task.describe())
        self.observation_space = from_description(described["observations"])
        self.action_space = from_description(described["actions"])
        self._training_tasks: int | None = described["training_tasks"]
        self.render_mode, self._running = render_mode, False
        if not self._task.has_picture():
            self.metadata = {**self.metadata, "render_modes": []}
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise ValueError(f"`{task}` has no render mode {render_mode!r}")

    def _seen(self, row: bytes, mask: list[bool], arrival: bytes | None) -> tuple[Any, Info]:
        info: Info = {"action_mask": np.array(mask, np.int8)} if mask else {}
        if arrival is not None:
            info["arrival"] = unflatten(self.observation_space, arrival)
        return unflatten(self.observation_space, row), info

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        super().reset(seed=seed)
        task = (options or {}).get("task")
        if task is None and self._training_tasks is not None:
            task = int(self.np_random.integers(self._training_tasks))
        seen = self._task.reset(int(self.np_random.integers(2**63)), task)
        self._running = True
        return self._seen(*seen)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, Info]:
        if not self._running:
            raise gym.error.ResetNeeded("call `reset` before `step`, and after an episode ends")
        row = flatten(self.action_space, action, "the action")
        seen, reward, terminated, truncated = self._task.step(row)
        self._running = not (terminated or truncated)
        observation, info = self._seen(*seen)
        return observation, reward, terminated, truncated, info

    def render(self) -> Any:
        picture = self._task.picture()
        return picture and np.frombuffer(picture[2], np.uint8).reshape(*picture[:2], 3).copy()


def make(task: Path, **settings: Any) -> TaskEnv:
    """The task with this id, as `halflight list envs` gives it. See `TaskEnv` for the settings."""
    return TaskEnv(task, **settings)


def register_tasks() -> None:
    """Lets `gymnasium.make` build `minigrid/Unlock` as `halflight/minigrid-Unlock-v0`."""
    for task in _native.tasks():
        name = f"halflight/{task.replace('/', '-')}-v0"
        gym.register(name, "halflight:TaskEnv", kwargs={"task": task})
