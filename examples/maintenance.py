"""When to service a machine whose wear shows only in a noisy vibration reading.

From this folder: halflight train --agent rql-ais --env gym:maintenance:Maintenance-v0
`python maintenance.py` scores the hand-written rule.
"""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

RUN, SERVICE = range(2)
# In euros. A day of service or of breakdown has no output.
OUTPUT, SERVICE_COST, BREAKDOWN_COST = 300.0, 600.0, 3000.0
# A part breaks when its wear reaches 1. Each new one wears at its own daily rate.
RATES = (0.04, 0.12)
NOISE = 0.5

Observation = NDArray[np.float32]
Info = dict[str, Any]


class Maintenance(gym.Env[Observation, np.int64]):
    """Shows the day's vibration, and whether the part is new."""

    def __init__(self) -> None:
        self.observation_space = spaces.Box(-np.inf, np.inf, shape=(2,))
        self.action_space = spaces.Discrete(2)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, Info]:
        super().reset(seed=seed)
        self.renew()
        return self.observe(), {}

    def step(self, action: np.int64) -> tuple[Observation, float, bool, bool, Info]:
        reward = OUTPUT
        self.wear += self.np_random.gamma(8, self.rate / 8)
        if action == SERVICE or self.wear >= 1:
            reward = -SERVICE_COST if action == SERVICE else -BREAKDOWN_COST
            self.renew()
        return self.observe(), reward, False, False, {}

    def renew(self) -> None:
        self.wear, self.rate = 0.0, self.np_random.uniform(*RATES)

    def observe(self) -> Observation:
        vibration = self.np_random.normal(self.wear, NOISE)
        return np.array([vibration, self.wear == 0], dtype=np.float32)


class Rule:
    """Fits a rate of wear to the part's readings, and services it once the fitted wear is high."""

    def __init__(self, limit: float = 0.62) -> None:
        self.limit, self.age, self.weighted, self.weight = limit, 0, 0.0, 0.0

    def __call__(self, observation: Observation) -> int:
        vibration, is_new = observation
        if is_new:
            # The spread of rates counts as a first reading.
            self.age, self.weight = 0, 12 * (NOISE / (RATES[1] - RATES[0])) ** 2
            self.weighted = self.weight * sum(RATES) / 2
            return RUN
        self.age += 1
        self.weighted += self.age * float(vibration)
        self.weight += self.age**2
        return SERVICE if self.age * self.weighted / self.weight > self.limit else RUN


gym.register("Maintenance-v0", entry_point=f"{__name__}:Maintenance", max_episode_steps=100)

if __name__ == "__main__":
    from baselines import compare

    compare("Maintenance-v0", Rule)
