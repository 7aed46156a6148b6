"""The user's own policy, as the function that the evaluator calls at each step."""

import inspect
import json
import os
import pickle
import sys
from collections.abc import Callable
from typing import Any, Protocol

import cloudpickle
import gymnasium as gym
import numpy as np

from ._factories import Factory, name_of
from ._spaces import fitted, flatten, from_description, unflatten

Seen = tuple[bytes, list[bool], bytes | None]


class Acts(Protocol):
    def reset(self) -> object: ...
    def act(self, observation: Any, reward: Any, info: Any, /) -> Any: ...


class Predicts(Protocol):
    def predict(self, *args: Any, **keywords: Any) -> tuple[Any, Any]: ...


OwnPolicy = Callable[[Any], Any] | Acts | Predicts


class OutsidePolicy:
    def __init__(self, policy: Any, factory: Factory | None, sample: bool | None) -> None:
        self.policy, self.factory, self.sample, self.state = policy, factory, sample, None
        self.name, self.acts = name_of(policy), hasattr(policy, "act")
        self.predicts = not self.acts and hasattr(policy, "predict")
        if isinstance(policy, type) or not (self.acts or self.predicts or callable(policy)):
            raise ValueError(
                "name a run, or pass a function or an object with `act` or `predict`, "
                f"not {policy!r:.200}"
            )
        if sample is not None and not self.predicts:
            raise ValueError("`sample` goes with a run, or with a policy that has `predict`")
        self.reads_rewards = self.acts and bool(getattr(policy, "reads_rewards", True))
        self.takes_masks = (
            self.predicts and "action_masks" in inspect.signature(policy.predict).parameters
        )

    def start(self, config: str, description: str) -> Callable[[Seen, float | None], bytes]:
        task, described = json.loads(config), json.loads(description)
        self.observations = from_description(described["observations"])
        self.actions = from_description(described["actions"])
        if task["id"].startswith("gym:"):
            # The policy was written for the task's own dtypes and starts.
            with self.make(task["id"].removeprefix("gym:"), task.get("args", {})) as env:
                self.actions = fitted(self.actions, env.action_space)
                if not task.get("wrappers"):
                    self.observations = fitted(self.observations, env.observation_space)
        return self.step

    def make(self, task: str, args: dict[str, Any]) -> gym.Env[Any, Any]:
        args.pop("max_episode_steps", None)
        if self.factory is not None:
            # A copy, like a worker's, so that closing it leaves the `env` of `lambda: env` open.
            factory: Factory = pickle.loads(cloudpickle.dumps(self.factory))
            return factory(**args)
        # Like a worker, it looks for a named module in the current folder.
        folders = [os.getcwd()] if ":" in task else []
        sys.path[:0] = folders
        try:
            return gym.make(task, **{"disable_env_checker": True, **args})
        finally:
            for folder in folders:
                sys.path.remove(folder)

    def step(self, seen: Seen, reward: float | None) -> bytes:
        """`reward` is None at an episode's first step."""
        row, mask, arrival = seen
        observation = unflatten(self.observations, row)
        info: dict[str, Any] = {"action_mask": np.array(mask, np.int8)} if mask else {}
        if arrival is not None:
            info["arrival"] = unflatten(self.observations, arrival)
        if reward is None and hasattr(self.policy, "reset"):
            self.policy.reset()
        if self.acts:
            action = self.policy.act(observation, reward if self.reads_rewards else None, info)
        elif self.predicts:
            action, self.state = self.policy.predict(
                observation,
                state=None if reward is None else self.state,
                episode_start=np.array([reward is None]),
                deterministic=not self.sample,
                **({"action_masks": np.array(mask)} if mask and self.takes_masks else {}),
            )
        else:
            action = self.policy(observation)
        return flatten(self.actions, action, f"the action of `{self.name}`")
