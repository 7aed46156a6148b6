"""A task whose metrics and pictures follow from its seed and actions."""

import gymnasium as gym
import numpy as np


class Guess(gym.Env):
    """Pays the luck of its seed, and 1 for each of three actions that is 1."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 4}
    observation_space = gym.spaces.Discrete(4)
    action_space = gym.spaces.Discrete(2)

    def __init__(self, quirk=0, render_mode=None):
        self.quirk, self.render_mode = quirk, render_mode

    def reset(self, *, seed=None, options=None):
        self.given, self.time, self.ones = seed, 0, 0
        return 0, {"ones": -1}

    def step(self, action):
        self.time, self.ones = self.time + 1, self.ones + int(action)
        over, odd = self.time == 3, self.given % 2 == 1
        info = {
            "ones": np.int64(self.ones),
            "odd": np.bool_(odd),
            "cost": {"time": np.array([self.time], np.float32)},
            "length": 7.5,
            "<script>": 2,
            "=cmd": 3,
            "words": "no metric",
        }
        if self.quirk == 1:
            info = {"fickle": "text" if odd else 4, "wild": np.nan if odd else 5, "huge": 10**400}
            info |= {"rare": 6} if odd else {}
            info |= {f"level {self.given % 1000}": 1} if self.given % 3 == 0 else {}
        return self.time, int(action) + over * (self.given % 10), over, False, info

    def render(self):
        if self.render_mode == "rgb_array" and self.quirk != 2:
            picture = np.full((40, 60, 3), (60 * self.time, 0, 200), np.uint8)
            return picture[:, :, 0] if self.quirk == 3 else picture


gym.register("Guess-v0", Guess)
