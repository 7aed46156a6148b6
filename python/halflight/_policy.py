"""A trained policy that acts one step at a time."""

import json
import warnings
from collections.abc import Mapping
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from . import _masks, _native
from ._commands import Path
from ._spaces import fitted, flatten, from_description, unflatten


class Policy:
    """Remembers one episode. Use it from the thread that loaded it."""

    def __init__(self, player: _native.Player, env: gym.Env[Any, Any] | None) -> None:
        self._player, described = player, json.loads(player.describe())
        self.observation_space = from_description(described["observations"])
        self.action_space = from_description(described["actions"])
        self._masked, self._env = described["masked"], env
        if env is not None:
            self.observation_space = fitted(self.observation_space, env.observation_space)
            self.action_space = fitted(self.action_space, env.action_space)

    def reset(self) -> None:
        """Forgets the episode. Call it before each new one; on a task distribution, each trial."""
        self._player.reset()

    def act(
        self,
        observation: Any,
        reward: SupportsFloat | None = None,
        info: Mapping[str, Any] | None = None,
    ) -> Any:
        """The next action, given what the last one led to.

        A policy that was trained with action masks looks for one in `info`, in a method of the
        `env` that it was loaded with, and in `observation`. Between the episodes of a trial it
        reads `info["arrival"]`: the last observation of the one that ended.
        """
        arrival = (info or {}).get("arrival")
        action = self._player.act(
            flatten(self.observation_space, observation, "the observation"),
            None if reward is None else float(reward),
            self._mask(observation, info or {}),
            None if arrival is None else flatten(self.observation_space, arrival, "the arrival"),
        )
        return unflatten(self.action_space, action)

    def _mask(self, observation: Any, info: Mapping[str, Any]) -> list[bool] | None:
        if not self._masked:
            return None
        if (mask := _masks.find(self._env, observation, info)) is None:
            warnings.warn(
                "the policy was trained with action masks and finds none, so it may take any "
                "action; pass `info` to `act`, or `env` to `load`",
                stacklevel=3,
            )
            return None
        return _masks.flags(self._env.action_space if self._env else self.action_space, mask)

    @property
    def memory(self) -> NDArray[np.float32]:
        """A copy of what it remembered after its last action."""
        return np.frombuffer(self._player.memory(), np.float32).copy()


def load(
    run: Path,
    *,
    env: gym.Env[Any, Any] | None = None,
    best: bool = False,
    sample: bool | None = None,
    seed: int = 0,
) -> Policy:
    """The policy of a run or a checkpoint. It reads observations as the run's wrappers leave them.

    With `env` it checks that task's spaces and takes on their dtypes and starts. Without `sample`
    it chooses actions as the run's evaluations did; `seed` is for any draws.
    """
    return Policy(_native.Player(run, best, sample, seed), env)
