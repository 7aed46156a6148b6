"""Scores a hand-written rule and random play, for the example tasks that have a rule."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

# Made anew for each episode, and called with each observation.
Rule = Callable[[Any], Any]


def score(task: str, new_rule: Callable[[], Rule], episodes: int) -> tuple[float, float]:
    """The mean return over seeded episodes, and its standard error."""
    env, returns = gym.make(task), np.zeros(episodes)
    for episode in range(episodes):
        rule, over = new_rule(), False
        observation, _ = env.reset(seed=episode)
        while not over:
            observation, reward, terminated, truncated, _ = env.step(rule(observation))
            returns[episode] += float(reward)
            over = terminated or truncated
    return float(returns.mean()), float(returns.std(ddof=1) / np.sqrt(episodes))


def compare(task: str, new_rule: Callable[[], Rule], episodes: int = 1000) -> None:
    """Prints the scores of random play and of the rule."""
    actions = gym.make(task).action_space
    actions.seed(0)
    for name, player in [("random", lambda: lambda _: actions.sample()), ("rule", new_rule)]:
        mean, error = score(task, player, episodes)
        print(f"{name}: {mean:.5g} ± {error:.2g}")
