"""Send jobs to four servers, which slow down unannounced and report only when they are sent one.

From this folder: halflight train --agent rql-ais --env gym:queueing:Queueing-v0
`python queueing.py` scores the hand-written rule.
"""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

SERVERS, CAPACITY = 4, 8
# The chance of finishing a job in a step, for a healthy server and for a slow one.
SPEEDS = np.array([0.6, 0.05])
# The chance that a server changes from one to the other.
CHANGE = 0.01
# The seconds that a job is charged for each job ahead of it.
WAIT = 5.0

Observation = dict[str, Any]
Info = dict[str, Any]


class Queueing(gym.Env[Observation, np.int64]):
    """Shows where the last job went, and the queue that it found. A full server drops the job."""

    def __init__(self) -> None:
        self.observation_space = spaces.Dict(
            queue=spaces.Box(0, CAPACITY, shape=(1,)), server=spaces.Discrete(SERVERS + 1)
        )
        self.action_space = spaces.Discrete(SERVERS)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, Info]:
        super().reset(seed=seed)
        self.queues = [0] * SERVERS
        self.slow = [bool(draw < 0.5) for draw in self.np_random.random(SERVERS)]
        return {"queue": np.zeros(1, dtype=np.float32), "server": SERVERS}, {}

    def step(self, action: np.int64) -> tuple[Observation, float, bool, bool, Info]:
        found = self.queues[action]
        self.queues[action] = min(found + 1, CAPACITY)
        for server, (work, change) in enumerate(self.np_random.random((SERVERS, 2)).tolist()):
            if self.queues[server] > 0 and work < SPEEDS[int(self.slow[server])]:
                self.queues[server] -= 1
            self.slow[server] ^= change < CHANGE
        observation = {"queue": np.array([found], dtype=np.float32), "server": int(action)}
        return observation, -WAIT * found, False, False, {}


class Rule:
    """Keeps an exact belief about each server, and picks the shortest expected queue."""

    def __init__(self) -> None:
        # By server, health and length of queue.
        self.belief = np.zeros((SERVERS, 2, CAPACITY + 1))
        self.belief[:, :, 0] = 0.5

    def __call__(self, observation: Observation) -> int:
        server, found = observation["server"], int(observation["queue"][0])
        if server < SERVERS:
            health = self.belief[server, :, found] / self.belief[server, :, found].sum()
            self.belief[server] = 0
            self.belief[server, :, min(found + 1, CAPACITY)] = health
            finished = self.belief[:, :, 1:] * SPEEDS[:, None]
            self.belief[:, :, 1:] -= finished
            self.belief[:, :, :-1] += finished
            self.belief += CHANGE * (self.belief[:, ::-1] - self.belief)
        return int(np.argmin(self.belief.sum(axis=1) @ np.arange(CAPACITY + 1)))


gym.register("Queueing-v0", entry_point=f"{__name__}:Queueing", max_episode_steps=100)

if __name__ == "__main__":
    from baselines import compare

    # A few episodes, in which every server is slow, cost many times the usual.
    compare("Queueing-v0", Rule, episodes=10_000)
