"""Gymnasium tasks that use every kind of space, or misbehave in one way each."""

import ctypes
import fcntl
import json
import math
import os
import random
import signal
import subprocess
import sys
import threading
from pathlib import Path

import gymnasium as gym
import numpy as np
from gymnasium import spaces

DTYPES = ["bool", "f2", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"]


class Nested(gym.Env):
    """Shows one fixed value of a nested space whose keys are not in sorted order."""

    action_space = spaces.Discrete(2)
    observation_space = spaces.Dict(
        [
            ("z", spaces.Discrete(3, start=-5)),
            ("mission", spaces.Text(9)),
            ("boxes", spaces.Tuple([spaces.Box(0, 1, (1,), dtype) for dtype in DTYPES])),
            ("grid", spaces.MultiDiscrete([[2, 3], [4, 5]], start=[[0, 10], [20, 30]])),
            ("Flags", spaces.MultiBinary([1, 2])),
            ("inner", spaces.Dict(note=spaces.Text(9), scalar=spaces.Box(-np.inf, np.inf, ()))),
        ]
    )

    def reset(self, *, seed=None, options=None):
        return {
            "z": -3,
            "mission": "go",
            "boxes": [np.ones(1, dtype) for dtype in DTYPES],
            "grid": np.asfortranarray([[1, 12], [23, 34]]),
            "Flags": [[0, 1]],
            "inner": {"scalar": 0.25, "note": "hello"},
        }, {}

    def step(self, action):
        return self.reset()[0], np.array([2], np.float16), np.False_, 0, {"lock": threading.Lock()}


class Echo(gym.Env):
    """Shows the nested action that it was given, which must lie in its space."""

    observation_space = spaces.Box(-np.inf, np.inf, (8,))
    action_space = spaces.Dict(
        [
            ("turn", spaces.Discrete(3, start=-1)),
            (
                "arm",
                spaces.Tuple([spaces.Box(-0.1, 0.1, (), float), spaces.Box(0, 9, (1, 1), int)]),
            ),
            ("keys", spaces.MultiBinary(2)),
            ("dials", spaces.MultiDiscrete([3, 3, 3], start=[0, 10, 20])),
        ]
    )

    def reset(self, *, seed=None, options=None):
        return np.zeros(8), {}

    def step(self, action):
        assert self.action_space.contains(action), action
        parts = [*action["arm"], action["dials"], action["keys"], action["turn"]]
        return np.concatenate([np.ravel(part) for part in parts]), 0, False, False, {}


class Mirror(gym.Env):
    """Shows the large action that it was given."""

    observation_space = action_space = spaces.Box(0, 1e6, (100, 1000))

    def reset(self, *, seed=None, options=None):
        return self.observation_space.low, {}

    def step(self, action):
        return action, 0, False, False, {}


class Clock(gym.Env):
    """Shows [time, resets so far, a draw] and ends after 4 steps. `quirk` strikes at step 3."""

    observation_space = spaces.Box(0, 1000, (3,))
    action_space = spaces.Discrete(2)

    def __init__(self, quirk="", folder=None, count_resets=False):
        self.quirk, self.folder, self.count_resets, self.resets = quirk, folder, count_resets, 0
        if folder:
            # The lock lasts as long as this process or its child does.
            self.lock = os.open(Path(folder, "alive"), os.O_CREAT | os.O_RDWR)
            fcntl.flock(self.lock, fcntl.LOCK_SH)
            subprocess.Popen(["sleep", "100"], pass_fds=[self.lock])
        if quirk == "interruptible":
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        if quirk == "constructor":
            raise ValueError("no such level")
        if quirk == "import":
            import a_package_that_is_not_installed  # noqa: F401
        if quirk == "sequence":
            self.observation_space = spaces.Dict(items=spaces.Sequence(spaces.Discrete(2)))
        if quirk == "discrete":
            self.observation_space = spaces.MultiDiscrete([3, 9, 9])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        self.resets += self.count_resets
        self.draw = self.np_random.random()
        if self.quirk == "globals":
            self.draw = random.random() + np.random.random()
        elif self.quirk == "unseeded":
            self.draw = np.random.default_rng().random()
        elif self.quirk == "discrete":
            self.draw = 0
        elif self.quirk == "old reset":
            return self.observe()
        return self.observe(), self.info()

    def step(self, action):
        self.time += 1
        if self.quirk == "print":
            print("\0\1 from Python")
            ctypes.CDLL(None).puts(b"from C")
            os.system("echo from a child; cat")
            assert sys.stdin.read() == ""
        if self.time == 3 and (result := self.strike()):
            return result
        return self.observe(), 1.0, self.time == 4, False, self.info()

    def observe(self):
        return np.array([self.time, self.resets, self.draw])

    def info(self):
        return {"action_mask": [1, self.time % 2]} if self.quirk.startswith("mask") else {}

    def strike(self):
        match self.quirk:
            case "raise":
                return 1 / 0
            case "exit":
                if os.fork() == 0:
                    signal.pause()
                os._exit(7)
            case "killed":
                os.kill(os.getpid(), signal.SIGKILL)
            case "signalled":
                os.kill(os.getpid(), signal.SIGINT)
                os.kill(os.getpid(), signal.SIGTERM)
            case "hang":
                Path(self.folder, "hanging").touch()
                # PyDLL keeps the interpreter's lock, so no Python thread or handler can run.
                ctypes.PyDLL(None).sleep(100)
            case "nan":
                return np.array([0, math.nan, 0]), 0, False, False, {}
            case "shape":
                return np.zeros((3, 1)), 0, False, False, {}
            case "words":
                return "three", 0, False, False, {}
            case "reward":
                return self.observe(), None, False, False, {}
            case "old step":
                return self.observe(), 0, False, {}
            case "mask gone":
                return self.observe(), 0, False, False, {}
            case "mask shape":
                return self.observe(), 0, False, False, {"action_mask": [1, 1, 1]}
            case "mask empty":
                return self.observe(), 0, False, False, {"action_mask": [0, 0]}
            case "late mask":
                return self.observe(), 0, False, False, {"action_mask": [1, 1]}

    def close(self):
        if self.folder:
            Path(self.folder, "closed").touch()


class Numbered(gym.Env):
    """A task distribution that pays the number of its hidden task, for two steps."""

    observation_space = spaces.Discrete(30)
    action_space = spaces.Discrete(2)

    def __init__(self, declared=None):
        counts = {"episodes": 3, "training_tasks": 3, "held_out_tasks": 2}
        usual = {**counts, "varied_starts": True, "reports_success": True, "reward_range": (0, 99)}
        self.task_distribution = usual if declared is None else declared

    def reset(self, *, seed=None, options=None):
        self.task = options["task"]
        self.place = 10 * ["fixed", "uniform", "excluding"].index(options["starts"])
        return self.place, {}

    def step(self, action):
        self.place += 1
        info = {"success": self.task == 4 and self.place == 1}
        return self.place, self.task, self.place % 10 == 2, False, info

    def task_reward(self, task, observation, action, arrival):
        return task + action * (10 * observation + arrival)


def arguments(**given):
    expected = {"text": 'é"\n', "rate": 1e-7, "far": -math.inf, "deep": {"list": [1, 2.0, True]}}
    assert json.dumps(given, sort_keys=True) == json.dumps(expected, sort_keys=True), given
    return Clock()


gym.register("Nested-v0", Nested)
gym.register("Echo-v0", Echo)
gym.register("Mirror-v0", Mirror)
gym.register("Clock-v0", Clock)
gym.register("Numbered-v0", Numbered)
gym.register("Arguments-v0", arguments)
