"""A task with two hidden values: a cue that is shown once, and luck that is never shown."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Lucky(gym.Env[Any, Any]):
    """The third step pays 1 for naming the cue, plus 3 times the luck.

    `cue` and `luck` are in the observation, in `info`, or nowhere, as `place` says.
    """

    def __init__(self, place: int = 0, spoiled: bool = False) -> None:
        self.place, self.spoiled = place, spoiled
        real = spaces.Box(-1, 1, (1,))
        hidden = {"cue": real, "luck": real} if place == 0 else {}
        self.observation_space = spaces.Dict({"seen": spaces.Box(-1, 2, (2,)), **hidden})
        self.action_space = spaces.Discrete(2)

    def view(self) -> tuple[dict[str, Any], dict[str, Any]]:
        seen = {"seen": np.array([self.cue * (self.time == 0), min(self.time, 2)], "f")}
        values = [np.nan, np.nan] if self.spoiled else [self.cue, self.luck]
        hidden = {"cue": np.array(values[:1], "f"), "luck": np.array(values[1:], "f")}
        if self.place == 0:
            return seen | hidden, {}
        # Like many tasks, it says nothing more once it has ended.
        return seen, hidden | {"text": "a"} if self.place == 1 and self.time < 3 else {}

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.cue, self.luck = self.np_random.choice([-1, 1], 2)
        self.time = 0
        return self.view()

    def step(self, action: int) -> Any:
        self.time += 1
        observation, info = self.view()
        reward = (action == (self.cue > 0)) + 3.0 * self.luck if self.time == 3 else 0.0
        return observation, reward, self.time == 3, False, info


gym.register("Lucky-v0", Lucky)
