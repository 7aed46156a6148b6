"""Your own task distribution in Python: find the end of a corridor that pays.

From this folder: halflight train --agent varibad --env gym:hidden_arm:HiddenArm-v0

Four corridors of two cells meet in a hall, and the hidden task is the one whose end pays. An
episode is just long enough to try one, and a trial has four, so the best search earns 2.5 a trial
and a policy that remembers nothing earns 1.
"""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

ARMS, LENGTH = 4, 2
HALL = 0

Info = dict[str, Any]


class HiddenArm(gym.Env[Any, np.int64]):
    """The observation is the hall, or 1 + arm * LENGTH + depth. An action moves along its arm."""

    def __init__(self) -> None:
        self.observation_space = spaces.Discrete(1 + ARMS * LENGTH)
        self.action_space = spaces.Discrete(ARMS)
        self.task_distribution = {"episodes": 4, "training_tasks": ARMS, "reward_range": (0, 1)}

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[int, Info]:
        super().reset(seed=seed)
        # halflight names the hidden task before every episode, and keeps it for a whole trial.
        self.task = options["task"] if options else 0
        self.place, self.time = HALL, 0
        return self.place, {}

    def step(self, action: np.int64) -> tuple[int, float, bool, bool, Info]:
        before, entrance = self.place, 1 + int(action) * LENGTH
        if before == HALL:
            self.place = entrance
        elif entrance <= before < entrance + LENGTH - 1:
            self.place += 1
        self.time += 1
        reward = self.task_reward(self.task, before, action, self.place)
        return self.place, reward, False, self.time == LENGTH, {}

    def task_reward(self, task: int, observation: int, action: np.int64, arrival: int) -> float:
        """The reward query. It is optional, and lets `borel` relabel rewards."""
        return float(arrival == (task + 1) * LENGTH)


gym.register("HiddenArm-v0", entry_point=f"{__name__}:HiddenArm", max_episode_steps=LENGTH)
