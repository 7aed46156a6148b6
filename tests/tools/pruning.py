"""A search whose last trial earns nothing and would take minutes, for each back end to prune."""

import json
from pathlib import Path

from common import command

TASK = """
import os, time
import gymnasium as gym

class Turning(gym.Env):
    observation_space, action_space, steps = gym.spaces.Discrete(1), gym.spaces.Discrete(2), 0

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        self.steps += 1
        turned = os.path.exists("turned")
        time.sleep(0.5 * (turned and self.steps > 600))
        return 0, float(not turned), True, False, {}

gym.register("Turning-v0", Turning, max_episode_steps=1)
"""


def prune_a_slow_trial(*backend, **options):
    Path("turning.py").write_text(TASK)
    tune = ["tune", "--agent", "q-table", "--env", "gym:turning:Turning-v0", "--steps", 1200]
    for key in ("eval.every", "log.every", "checkpoint.every"):
        tune += ["--set", f"{key}=100"]
    tune += [
        "--set",
        "env.count=1",
        "--set",
        "eval.episodes=1",
        "--space",
        "agent.discount=0.5,0.9",
    ]
    tune += ["--confirm", 0, "--out", "pruned"]
    command(*tune, "--trials", 4, **options)
    Path("turned").touch()
    trials = command(*tune, "--trials", 5, *backend, **options)["trials"]
    assert [of["state"] for of in trials] == ["complete"] * 4 + ["pruned"], trials
    last = json.loads(Path("pruned/trial-4/metrics.jsonl").read_text().splitlines()[-1])
    assert 400 <= last["step"] < 1200
