"""A worker's share of the batch, and its answer to each request."""

from __future__ import annotations

import json
import struct
from typing import Any

import gymnasium as gym
import numpy as np

from . import atari, masks, pictures
from .faults import Fault, missing, trace
from .info import encode as encode_info
from .info import is_metric
from .privileged import Privileged
from .rows import actions, observations, width_of
from .tasks import (
    distribution,
    import_task_module,
    make,
    owner,
    require_recent_gymnasium,
    seed_globals,
)

OUTCOME = struct.Struct("=d???")
STARTS = ("fixed", "uniform", "excluding")
# The keys of `info` that a notice lists.
MOST_NAMED = 12


class Copies:
    """The copies of the task that this worker steps."""

    def __init__(self) -> None:
        self.envs: list[gym.Env[Any, Any]] = []
        self.masks: list[masks.Masks] = []
        # For each copy: the info of its last step, and the picture that its last episode ended on.
        self.infos: dict[int, Any] = {}
        self.endings: dict[int, bytes] = {}

    def start(self, body: bytes) -> bytes:
        require_recent_gymnasium()
        request = json.loads(body)
        self.hidden, self.reads_hidden = request["privileged"], request["reads_privileged"]
        self.drawn = request["drawn"]
        create = pictures.make_drawing if self.drawn else make
        try:
            if request["module"]:
                import_task_module(request["module"])
            for slot in range(request["start"], request["end"]):
                seed_globals(slot)
                self.envs.append(create(request["task"], request["module"], request["args"]))
                atari.speed_up_resets(self.envs[-1].unwrapped)
        except ImportError as error:
            raise missing(error) from None
        except Fault:
            raise
        except Exception as error:
            raise Fault("input", f"the task could not be created:\n{trace(error)}") from None
        notices: list[list[str]] = [[] for _ in self.envs]
        described = [
            self.describe(env, request["trained_unmasked"], own)
            for env, own in zip(self.envs, notices, strict=True)
        ]
        if any(each != described[0] for each in described):
            raise Fault("input", "the copies of the task have different spaces")
        return json.dumps({"task": described[0], "notices": notices[0]}).encode()

    def describe(
        self, env: gym.Env[Any, Any], trained_unmasked: bool, notices: list[str]
    ) -> dict[str, Any]:
        """Reads the spaces of `env`, and resets it to see whether it gives masks."""
        found = observations(env.observation_space, "observation", notices)
        if found is None:
            raise Fault("input", "the observation has no numbers in it")
        observed, self.encode = found
        self.unreadable = np.full(width_of(observed), np.nan, "f").tobytes()
        acted, self.decode, self.action_width = actions(env.action_space, "action")
        declared = distribution(env)
        self.has_tasks = bool(declared)
        self.reports_success = self.has_tasks and declared["trials"]["reports_success"]
        # Every copy gets this reset, so that its history does not depend on the worker it is in.
        observation, info = self.start_episode(env, 0, 0)
        self.masks.append(masks.find(env, observation, info, trained_unmasked, notices))
        wanted = self.hidden if self.reads_hidden else []
        self.privileged = Privileged(wanted, env.observation_space, info)
        read = [*masks.KEYS, *self.hidden, *(["success"] if self.reports_success else [])]
        if unread := [repr(key) for key in info if key not in read and not is_metric(info[key])]:
            more = f" and {len(unread) - MOST_NAMED} more" if unread[MOST_NAMED:] else ""
            notices.append(
                f"these keys of info are not used: {', '.join(unread[:MOST_NAMED])}{more}"
            )
        limit = env.spec.max_episode_steps if env.spec else None
        return {
            "observations": observed,
            "actions": acted,
            "masked": self.masks[-1].source is not None,
            "time_limit": int(limit) if limit and limit < 2**32 else None,
            "privileged": self.privileged.described,
            **declared,
        }

    def reset(self, body: bytes) -> bytes:
        return b"".join([self.first_view(*start) for start in struct.iter_unpack("=III", body)])

    def step(self, body: bytes) -> bytes:
        count = len(self.envs)
        rows = np.ndarray((count, self.action_width), "f", body, 8 * count)
        reply: list[bytes] = []
        for copy, action in enumerate(self.decode(rows)):
            if self.advance(copy, action, reply):
                reply.append(encode_info(self.infos[copy]))
                if self.drawn:
                    self.endings[copy] = pictures.draw(self.envs[copy])
                reply.append(self.first_view(copy, *struct.unpack_from("=II", body, 8 * copy)))
        return b"".join(reply)

    def step_one(self, body: bytes) -> bytes:
        (copy,) = struct.unpack_from("=I", body)
        (action,) = self.decode(np.ndarray((1, self.action_width), "f", body, 4))
        reply: list[bytes] = []
        self.advance(copy, action, reply)
        return b"".join(reply)

    def rewards(self, body: bytes) -> bytes:
        env, (task,) = self.envs[0], struct.unpack_from("=I", body)
        _, decode, width = actions(env.observation_space, "observation")
        rows = np.frombuffer(body, "f", offset=4).reshape(-1, 2 * width + self.action_width)
        seen, acted, reached = np.split(rows, [width, width + self.action_width], axis=1)
        query, reply = owner(env, "task_reward").task_reward, []
        for step in zip(decode(seen), self.decode(acted), decode(reached), strict=True):
            reward = query(task, *step)
            try:
                reply.append(OUTCOME.pack(np.asarray(reward).item(), False, False, False))
            except (ValueError, struct.error):
                message = f"task_reward must return a number, not {reward!r:.200}"
                raise Fault("run", message) from None
        return b"".join(reply)

    def info(self, body: bytes) -> bytes:
        return encode_info(self.infos.get(*struct.unpack("=I", body)))

    def picture(self, body: bytes) -> bytes:
        copy, has_ended = struct.unpack("=I?", body)
        if not self.drawn:
            return b""
        return self.endings[copy] if has_ended else pictures.draw(self.envs[copy])

    def close(self) -> None:
        for env in self.envs:
            env.close()

    def start_episode(
        self, env: gym.Env[Any, Any], seed: int, assignment: int
    ) -> tuple[Any, dict[str, Any]]:
        seed_globals(seed)
        result: Any
        if self.has_tasks:
            task, starts = divmod(assignment, 4)
            result = env.reset(seed=seed, options={"task": task, "starts": STARTS[starts]})
        else:
            result = env.reset(seed=seed)
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
            raise Fault("run", f"reset must return (observation, info), not {result!r:.200}")
        return result

    def first_view(self, copy: int, seed: int, assignment: int) -> bytes:
        observation, info = self.start_episode(self.envs[copy], seed, assignment)
        return self.view(copy, observation, info)

    def view(self, copy: int, observation: Any, info: dict[str, Any]) -> bytes:
        seen = self.encode(observation) + self.privileged.read(info)
        return seen + self.masks[copy].read(observation, info)

    def advance(self, copy: int, action: Any, reply: list[bytes]) -> bool:
        """Adds the outcome and the view of one step to `reply`, and says if the episode ended."""
        result: Any = self.envs[copy].step(action)
        try:
            observation, reward, terminated, truncated, info = result
            number = reward.item() if isinstance(reward, np.ndarray) else reward
            success = self.reports_success and (info or {}).get("success")
            reply.append(OUTCOME.pack(number, terminated, truncated, success))
        except (TypeError, ValueError, struct.error):
            form = "(observation, reward, terminated, truncated, info) with a number for a reward"
            raise Fault("run", f"step must return {form}, not {result!r:.200}") from None
        self.infos[copy] = info
        if terminated or truncated:
            reply.append(self.last_observation(observation, terminated))
            reply.append(self.privileged.read(info or {}, terminated))
            reply.append(self.masks[copy].read_last(observation, info or {}, terminated))
            return True
        reply.append(self.view(copy, observation, info or {}))
        return False

    def last_observation(self, observation: Any, terminated: bool) -> bytes:
        try:
            return self.encode(observation)
        except Fault as fault:
            if terminated:
                return self.unreadable
            why = "a truncated episode needs its last observation, to estimate what would follow"
            raise Fault("run", f"{fault}; {why}") from None
