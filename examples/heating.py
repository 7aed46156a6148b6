"""Keep a room at 21 °C with a slow radiator and a thermometer that reports late.

From this folder: halflight train --agent sac --env gym:heating:Heating-v0
`python heating.py` scores the hand-written rule.
"""

from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

TARGET = 21.0
# In steps of a quarter of an hour.
DELAY = 4
# In euros a step: for each degree off the target, and for each level of the boiler.
DISCOMFORT, FUEL = 0.02, 0.002

Observation = NDArray[np.float32]
Info = dict[str, Any]


def advance(room: float, radiator: float, level: float, outside: float) -> tuple[float, float]:
    """The room's temperature and the radiator's output a step later."""
    radiator += 0.4 * (level - radiator)
    return room + 0.8 * radiator - 0.05 * (room - outside), radiator


class Heating(gym.Env[Observation, np.int64]):
    """The boiler is off, low or high. Neither the radiator nor the weather is shown."""

    def __init__(self) -> None:
        self.observation_space = spaces.Box(-np.inf, np.inf, shape=(1,))
        self.action_space = spaces.Discrete(3)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, Info]:
        super().reset(seed=seed)
        self.room, self.radiator = self.np_random.uniform(19, 23), 1.0
        self.outside = self.np_random.uniform(-4, 14)
        self.past = deque([self.room] * (DELAY + 1), maxlen=DELAY + 1)
        return self.observe(), {}

    def step(self, action: np.int64) -> tuple[Observation, float, bool, bool, Info]:
        self.outside += self.np_random.normal(0, 0.2)
        self.room, self.radiator = advance(self.room, self.radiator, int(action), self.outside)
        self.past.append(self.room)
        cost = DISCOMFORT * abs(self.room - TARGET) + FUEL * int(action)
        return self.observe(), -cost, False, False, {}

    def observe(self) -> Observation:
        return np.array([self.np_random.normal(self.past[0], 0.2)], dtype=np.float32)


class Rule:
    """A Smith predictor: corrects a model by the late reading, and runs it up to the present."""

    def __init__(self, gain: float = 2.5) -> None:
        self.gain, self.room, self.radiator, self.outside = gain, TARGET, 1.0, 5.0
        # The levels whose effect the thermometer has yet to show.
        self.levels: deque[int] = deque()

    def __call__(self, observation: Observation) -> int:
        if len(self.levels) > DELAY:
            level = self.levels.popleft()
            self.room, self.radiator = advance(self.room, self.radiator, level, self.outside)
            surprise = float(observation[0]) - self.room
            self.room += 0.5 * surprise
            self.outside += 2 * surprise
        else:
            self.room = float(observation[0])
        room, radiator = self.room, self.radiator
        for level in self.levels:
            room, radiator = advance(room, radiator, level, self.outside)
        steady = 0.05 * (TARGET - self.outside) / 0.8
        wanted = steady + self.gain * (TARGET - room - 0.8 * (radiator - steady))
        self.levels.append(min(max(round(wanted), 0), 2))
        return self.levels[-1]


gym.register("Heating-v0", entry_point=f"{__name__}:Heating", max_episode_steps=96)

if __name__ == "__main__":
    from baselines import compare

    compare("Heating-v0", Rule)
