"""Serves the Python originals of the built-in tasks to the tests in `src/tasks`.

Each line of input is `[method, arguments]` in JSON, and is answered by one line.
"""

import json
import os
import sys
import warnings
from types import SimpleNamespace

# Importing MiniGrid loads pygame, which would print a greeting among the replies.
os.environ["PYGAME_HIDE_SUPPORT_PROMPT"] = "1"

import gymnasium as gym
import numpy as np
from gymnasium import spaces


def describe(space):
    """A space as serde reads halflight's `Space`."""
    if isinstance(space, spaces.Discrete):
        return {"Discrete": int(space.n)}
    if isinstance(space, spaces.MultiDiscrete):
        return {"MultiDiscrete": space.nvec.tolist()}
    if isinstance(space, spaces.Tuple):
        return {"Tuple": [describe(part) for part in space]}
    if isinstance(space, spaces.Dict):
        return {"Dict": {"image": describe(space["image"])}}
    # JSON has no infinity, but this number becomes it in single precision.
    low, high = (
        np.clip(bound.astype(float), -1e300, 1e300).ravel().tolist()
        for bound in (space.low, space.high)
    )
    integer = bool(np.issubdtype(space.dtype, np.integer))
    return {"Box": {"shape": space.shape, "low": low, "high": high, "integer": integer}}


def flatten(observation):
    if isinstance(observation, dict):
        observation = observation["image"]
    return np.ravel(observation).tolist()


def point(position):
    return {"x": int(position[0]), "y": int(position[1])}


def cell(thing):
    if thing is None:
        return {"kind": "Empty", "colour": "Red"}
    kind = thing.type.title()
    if kind == "Door":
        kind = ("OpenDoor", "ClosedDoor", "LockedDoor")[thing.encode()[2]]
    return {"kind": kind, "colour": thing.color.title()}


def maze(env):
    """A MiniGrid task's state, with only the cells that hold more than floor."""
    things = {index: thing for index, thing in enumerate(env.grid.grid) if thing}

    def place(wanted):
        index = next(index for index, thing in things.items() if thing is wanted)
        return point((index % env.width, index // env.width))

    if hasattr(env, "obj"):
        mission = {"Fetch": cell(env.obj)}
    elif hasattr(env, "door"):
        mission = {"Open": place(env.door)}
    elif hasattr(env, "red_door"):
        doors = {"first": place(env.red_door), "second": place(env.blue_door)}
        mission = {"OpenInOrder": doors}
    elif hasattr(env, "success_pos"):
        arms = {"right": point(env.success_pos), "wrong": point(env.failure_pos)}
        mission = {"Choose": arms}
    else:
        mission = "ReachGoal"
    contents = [thing.contains for thing in things.values() if thing.contains]
    return {
        "size": point((env.width, env.height)),
        "walls": [index for index, thing in things.items() if thing.type == "wall"],
        "objects": [(i, cell(it)) for i, it in things.items() if it.type != "wall"],
        "agent": {
            "position": point(env.agent_pos),
            "direction": point(env.dir_vec),
            "carrying": cell(None),
        },
        "mission": mission,
        "box_contents": cell(contents[0] if contents else None),
    }


class Original:
    def make(self, name):
        self.env = gym.make(name, disable_env_checker=True)
        return [describe(self.env.observation_space), describe(self.env.action_space)]

    def reset(self, seed):
        return flatten(self.env.reset(seed=seed)[0])

    def step(self, action):
        space = self.env.action_space
        action = np.array(action, dtype=space.dtype) if space.shape else int(action[0])
        observation, reward, terminated, truncated, _ = self.env.step(action)
        return {
            "observation": flatten(observation),
            "reward": float(reward),
            "terminated": bool(terminated),
            "truncated": bool(truncated),
        }

    def state(self):
        env = self.env.unwrapped
        if hasattr(env, "grid"):
            return maze(env)
        if hasattr(env, "board"):
            return flatten(env.board)
        if hasattr(env, "hidden_grid"):
            return flatten(env.hidden_grid)
        if hasattr(env, "maze"):
            return flatten(env.maze.grid)
        if hasattr(env, "bandits"):
            return flatten(env.bandits)
        if hasattr(env, "facedown_card"):
            return flatten(env.state)
        # Cards are dealt from the end of a deck.
        if hasattr(env, "value_deck"):
            decks = (env.value_deck, env.query_deck)
            return [env.deck_idx_type[deck.idx[::-1]].tolist() for deck in decks]
        if hasattr(env, "deck"):
            faces = env.deck.ranks_idx if "Higher" in env.spec.id else env.deck.suits_idx
            return [faces[env.deck.idx[::-1]].tolist(), []]
        return np.asarray(env.state).tolist()

    def fix_draws(self, draws: list[float]) -> None:
        """Makes these the uniform numbers that the rest of the episode draws."""
        self.env.unwrapped.np_random = SimpleNamespace(random=iter(draws).__next__)

    def first_states(self, count):
        """The hidden state at the start of `count` episodes."""
        self.env.reset(seed=0)
        # MiniGrid spends most of a reset on an observation that is not needed here.
        self.env.unwrapped.gen_obs = dict
        states = []
        for _ in range(count):
            self.env.reset()
            states.append(self.state())
        del self.env.unwrapped.gen_obs
        return states


def main():
    warnings.filterwarnings("ignore", ".*is out of date")
    warnings.filterwarnings("ignore", "Maze environments")
    original = Original()
    for line in sys.stdin:
        method, arguments = json.loads(line)
        print(json.dumps(getattr(original, method)(*arguments)), flush=True)


main()
