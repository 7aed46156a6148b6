"""Your own task in Python: remember a faint cue for five steps.

From this folder: halflight train --agent ppo --env gym:cue_recall:CueRecall-v0

The first observation shows a cue, left or right. The fifth action earns 1 if it is on the cue's
side and 0 otherwise, so an agent with memory can score 1 and one without can score only 0.5.
"""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

LENGTH = 5
LEFT, RIGHT, WAIT, PACE = range(4)

Observation = dict[str, Any]
Info = dict[str, Any]


class CueRecall(gym.Env[Observation, np.int64]):
    """The cue is a thousandth in size, beside a pressure in the tens of thousands that is noise."""

    def __init__(self) -> None:
        cue = spaces.Box(-1e-3, 1e-3, shape=(1,))
        pressure = spaces.Box(-np.inf, np.inf, shape=(2,))
        self.observation_space = spaces.Dict(
            clock=spaces.Discrete(LENGTH + 1), sensors=spaces.Tuple((cue, pressure))
        )
        self.action_space = spaces.Discrete(4)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, Info]:
        # Drawing only from self.np_random, which this seeds, lets halflight resume a run exactly.
        super().reset(seed=seed)
        self.side = LEFT if self.np_random.random() < 0.5 else RIGHT
        self.time = 0
        return self.observe()

    def step(self, action: np.int64) -> tuple[Observation, float, bool, bool, Info]:
        if not self.allowed[action]:
            raise ValueError(f"action {action} is forbidden at step {self.time}")
        self.time += 1
        over = self.time == LENGTH
        observation, info = self.observe()
        return observation, float(over and action == self.side), over, False, info

    def observe(self) -> tuple[Observation, Info]:
        """The observation and the mask. Neither tells of the cue after the first step."""
        self.allowed = np.ones(4, dtype=bool)
        if self.time == LENGTH - 1:
            self.allowed[[WAIT, PACE]] = False
        else:
            self.allowed[self.np_random.integers(4)] = False
        cue = 0.0 if self.time > 0 else -1e-3 if self.side == LEFT else 1e-3
        pressure = self.np_random.normal(3e4, 1e4, size=2)
        sensors = (np.array([cue], dtype=np.float32), pressure.astype(np.float32))
        return {"clock": self.time, "sensors": sensors}, {"action_mask": self.allowed}


gym.register("CueRecall-v0", entry_point=f"{__name__}:CueRecall")
