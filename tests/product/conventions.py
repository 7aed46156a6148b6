"""Tasks that follow the conventions of other libraries."""

import os

import gymnasium as gym
import numpy as np
from gymnasium import spaces

# An action space, the options of its parts, and its mask given theirs.
FORMS = {
    "discrete": (spaces.Discrete(6), [6], np.concatenate),
    "flat": (spaces.MultiDiscrete([6, 3]), [6, 3], np.concatenate),
    "tuple": (spaces.MultiDiscrete([6, 3]), [6, 3], tuple),
    "rows": (spaces.MultiDiscrete([3, 3]), [3, 3], np.stack),
    "binary": (spaces.MultiBinary(2), [2, 2], np.concatenate),
    "dict": (
        spaces.Dict([("z", spaces.Discrete(6)), ("a", spaces.Discrete(3))]),
        [6, 3],
        np.concatenate,
    ),
    "indices": (spaces.Discrete(6), [6], lambda legal: np.where(legal[0], np.arange(6), -1)),
}


class Bids(gym.Env):
    """Ten rounds, in which each bid but 0 is legal half of the time. A bid pays its number.

    The best return is 40.3 for a choice of six, and 12.5 more for another of three.
    """

    observation_space = spaces.Discrete(1)

    def __init__(self, place, form="discrete", strict=True):
        self.action_space, self.counts, self.shaped = FORMS[form]
        self.place, self.strict = os.environ.get("MASK_PLACE", place), strict
        if self.place == "method":
            self.action_masks = lambda: self.shaped(self.legal)
        if self.place == "field":
            flags = spaces.MultiBinary(sum(self.counts))
            self.observation_space = spaces.Dict(observation=spaces.Discrete(1), action_mask=flags)

    def deal(self):
        self.legal = [np.append(True, self.np_random.random(n - 1) < 0.5) for n in self.counts]
        if self.place == "field":
            return {"observation": 0, "action_mask": np.concatenate(self.legal)}, {}
        keys = {"info": "action_mask", "other": "legal_actions", "late": "action_masks"}
        given = self.place in keys and (self.time > 0 or self.place != "late")
        return 0, {keys[self.place]: self.shaped(self.legal)} if given else {}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self.deal()

    def step(self, action):
        bids = [action["z"], action["a"]] if isinstance(action, dict) else np.ravel(action)
        legal = all(allowed[bid] for allowed, bid in zip(self.legal, bids, strict=True))
        assert legal or not self.strict, f"{action} is not legal"
        self.time += 1
        observation, info = self.deal()
        return observation, float(sum(bids)) if legal else -10.0, self.time == 10, False, info


class Days(gym.Env):
    """Five days, shown by number, that pay for their parity. What follows them is no day."""

    observation_space = spaces.Discrete(5)
    action_space = spaces.Discrete(2)

    def __init__(self, last="beyond", truncates=False):
        self.last = {"beyond": 5, "none": None, "nan": np.nan, "empty": []}[last]
        self.truncates = truncates

    def reset(self, *, seed=None, options=None):
        self.day = 0
        return 0, {}

    def step(self, action):
        reward = float(action == self.day % 2)
        self.day += 1
        if self.day < 5:
            return self.day, reward, False, False, {}
        return self.last, reward, not self.truncates, self.truncates, {}


def atari(plain=False, **arguments):
    """Breakout, which marks each load of its ROM in the file `loads`. Make only one."""
    from ale_py import env, roms

    class Plain(env.AtariEnv):
        # halflight leaves a `load_game` alone that it does not know.
        def load_game(self):
            super().load_game()

    def marked_path(game, find=roms.get_rom_path):
        with open("loads", "a") as loads:
            loads.write("x")
        return find(game)

    roms.get_rom_path = marked_path
    return (Plain if plain else env.AtariEnv)("breakout", obs_type="ram", **arguments)


gym.register("Bids-v0", Bids)
gym.register("Days-v0", Days)
gym.register("Atari-v0", atari)
