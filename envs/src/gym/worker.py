"""Steps copies of a Gymnasium task for halflight, which embeds this script.

Requests and replies are frames of a u8 tag, a u32 length and a body, in this machine's byte order.
They pass through the pipes that this process gets as standard input and output, which it moves out
of the task's reach: whatever the task prints goes to standard error.

| Request  | Body                                | Reply                                          |
|----------|-------------------------------------|------------------------------------------------|
| START    | JSON: the task and the slots        | JSON: spaces, mask, time limit, notices        |
| RESET    | u32 copy and a seed, for each       | a view for each                                |
| STEP     | the next seeds, then f32 actions    | for each copy: an outcome, a view, and if the  |
|          |                                     | episode ended, the first view of the next      |
| STEP_ONE | u32 copy, f32 action                | an outcome and a view                          |
| REWARDS  | u32 task, then f32 observation,     | an outcome for each step                       |
|          | action and arrival for each step    |                                                |

Requests are tagged from 0 in that order. A seed is a u32 for `reset`, and a u32 that on a task
distribution is four times the hidden task plus an index into STARTS.
A view is an f32 observation and a byte for each action of the mask. An outcome is an f64 reward,
terminated, truncated and success. A reply's tag is DONE, or FAILED with a JSON body.
"""

from __future__ import annotations

import contextlib
import difflib
import faulthandler
import importlib
import inspect
import json
import os
import random
import re
import select
import signal
import struct
import sys
import time
import traceback
from collections.abc import Callable, Iterable
from typing import Any

try:
    import gymnasium as gym
    import numpy as np
    from gymnasium import spaces
except ImportError as error:
    IMPORT_ERROR: ImportError | None = error
else:
    IMPORT_ERROR = None

DONE, FAILED = range(2)
GREETING = b"\0halflight\n"
HEADER = struct.Struct("=BI")
OUTCOME = struct.Struct("=d???")
STARTS = ("fixed", "uniform", "excluding")
SHIELDED = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
# How long to poll for a request, in seconds, and how to back off: see pipe.rs.
POLL, REST = 500e-6, 10

# Turns one observation into f32 bytes.
Encoder = Callable[[Any], bytes]
# Turns a [copies, width] array into one action for each copy.
Decoder = Callable[[Any], Iterable[Any]]


class Fault(Exception):
    """A failure whose message says it all. `kind` is `input`, `missing` or `run`."""

    def __init__(self, kind: str, message: str, name: str = "", near: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.fields = {"kind": kind, "message": message, "name": name, "near": list(near)}


def trace(error: BaseException) -> str:
    """The traceback of `error` from the first frame that is not this script's."""
    frames = error.__traceback__
    while frames is not None and frames.tb_frame.f_globals is globals():
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()


def report(error: BaseException) -> bytes:
    """The body of a FAILED reply."""
    if not isinstance(error, Fault):
        error = Fault("run", f"the task raised an exception:\n{trace(error)}")
    return json.dumps(error.fields, ensure_ascii=False).encode(errors="replace")


def missing(error: ImportError) -> Fault:
    """Says what to install."""
    if not isinstance(error, ModuleNotFoundError) or not error.name:
        return Fault("missing", f"an import failed in {sys.executable}:\n{trace(error)}")
    install = f"{sys.executable} -m pip install {error.name.partition('.')[0]}"
    message = f"Python has no module `{error.name}`; install its package (usually `{install}`)"
    return Fault("missing", f"{message}, or set HALFLIGHT_PYTHON to a Python that has it")


def describe_leaf(space: gym.Space[Any], path: str) -> dict[str, Any]:
    """`space` in the JSON form of halflight's `Space`."""
    if isinstance(space, spaces.Discrete):
        return {"Discrete": int(space.n)}
    if isinstance(space, spaces.MultiDiscrete):
        return {"MultiDiscrete": space.nvec.ravel().tolist()}
    if isinstance(space, spaces.MultiBinary):
        return {"MultiBinary": int(np.prod(space.shape))}
    if not isinstance(space, spaces.Box):
        known = "Box, Discrete, MultiDiscrete, MultiBinary, Tuple and Dict"
        raise Fault("input", f"{path} is a {type(space).__name__} space; halflight takes {known}")
    # JSON has no infinity, and many tasks write the greatest float for it anyway.
    most = float(np.finfo(np.float32).max)
    low = np.where(space.bounded_below, space.low.astype(float), -most)
    high = np.where(space.bounded_above, space.high.astype(float), most)
    low_list, high_list = (np.clip(bound, -most, most).ravel().tolist() for bound in (low, high))
    integer = np.dtype(space.dtype).kind != "f"
    return {"Box": {"shape": space.shape, "low": low_list, "high": high_list, "integer": integer}}


def leaf_encoder(space: gym.Space[Any], path: str) -> Encoder:
    shape = space.shape or ()
    start = getattr(space, "start", 0)
    shifted = bool(np.any(start))

    def encode(value: Any) -> bytes:
        try:
            array = np.asarray(np.subtract(value, start, dtype=float) if shifted else value, "f")
        except (TypeError, ValueError):
            raise Fault("run", f"{path} is not an array of numbers: {value!r:.200}") from None
        if array.shape != shape and {array.shape, shape} != {(), (1,)}:
            raise Fault("run", f"{path} has shape {array.shape}, but its space declares {shape}")
        return array.tobytes()

    return encode


def observations(
    space: gym.Space[Any], path: str, notices: list[str]
) -> tuple[dict[str, Any], Encoder] | None:
    """The description and the encoder of `space`, or None if it holds only text."""
    if not isinstance(space, (spaces.Dict, spaces.Tuple)):
        if space.dtype is not None and space.dtype.kind in "US":
            notices.append(f"{path} is text, which agents cannot read, so it is dropped")
            return None
        return describe_leaf(space, path), leaf_encoder(space, path)
    described, encoders = {}, []
    for key, part in parts(space):
        if found := observations(part, f"{path}[{key!r}]", notices):
            described[str(key)] = found[0]
            encoders.append((key, found[1]))

    def encode(value: Any) -> bytes:
        chunks = []
        for key, encode_part in encoders:
            try:
                part = value[key]
            except (LookupError, TypeError):
                raise Fault("run", f"{path}[{key!r}] is missing from {value!r:.200}") from None
            chunks.append(encode_part(part))
        return b"".join(chunks)

    return (nested(space, described), encode) if encoders else None


def actions(space: gym.Space[Any], path: str) -> tuple[dict[str, Any], Decoder, int]:
    """The description, the decoder and the width of `space`."""
    if not isinstance(space, (spaces.Dict, spaces.Tuple)):
        return describe_leaf(space, path), leaf_decoder(space), int(np.prod(space.shape or ()))
    described, decoders, width = {}, {}, 0
    for key, part in parts(space):
        described[str(key)], decode_part, size = actions(part, f"{path}[{key!r}]")
        decoders[key] = (decode_part, slice(width, width + size))
        width += size

    def decode(rows: Any) -> Iterable[Any]:
        columns = [decode_part(rows[:, place]) for decode_part, place in decoders.values()]
        values = zip(*columns, strict=True) if columns else [()] * len(rows)
        if isinstance(space, spaces.Tuple):
            return values
        return [dict(zip(decoders, value, strict=True)) for value in values]

    return nested(space, described), decode, width


def leaf_decoder(space: gym.Space[Any]) -> Decoder:
    shape, dtype, start = space.shape or (), np.dtype(space.dtype), getattr(space, "start", 0)
    if isinstance(space, spaces.Discrete) and not start:
        return lambda rows: rows.astype(dtype).flat

    def decode(rows: Any) -> Iterable[Any]:
        values = rows.reshape(len(rows), *shape).astype(float)
        if not isinstance(space, spaces.Box):
            return list((values + start).astype(dtype))
        # A bound that was rounded to f32 can lie just outside the space.
        values = np.minimum(np.maximum(values, space.low), space.high)
        values = (values if dtype.kind == "f" else values.round()).astype(dtype)
        return [values[copy, ...] for copy in range(len(values))]

    return decode


def parts(space: spaces.Dict | spaces.Tuple[Any]) -> list[tuple[Any, gym.Space[Any]]]:
    """The keys and parts of `space`, in the order of halflight's rows."""
    if isinstance(space, spaces.Tuple):
        return list(enumerate(space.spaces))
    return sorted(space.spaces.items(), key=lambda item: str(item[0]))


def nested(space: gym.Space[Any], described: dict[str, Any]) -> dict[str, Any]:
    is_dict = isinstance(space, spaces.Dict)
    return {"Dict": described} if is_dict else {"Tuple": list(described.values())}


def distribution(env: gym.Env[Any, Any]) -> dict[str, Any]:
    """The keys of the description that come from the task's `task_distribution`, if it has one."""
    if not env.has_wrapper_attr("task_distribution"):
        return {}
    declared = env.get_wrapper_attr("task_distribution")
    if not isinstance(declared, dict):
        raise Fault("input", f"task_distribution must be a dict, not {declared!r:.200}")
    counts = {"episodes": 1, "training_tasks": None, "held_out_tasks": 0}
    known = [*counts, "varied_starts", "reports_success", "reward_range"]
    for key in declared:
        if key not in known:
            raise Fault("input", f"task_distribution has the unknown key {key!r}", str(key), known)
    trials: dict[str, Any] = {
        "varied_starts": bool(declared.get("varied_starts")),
        "reports_success": bool(declared.get("reports_success")),
        "reward_query": env.has_wrapper_attr("task_reward"),
    }
    for key, default in counts.items():
        count = declared.get(key, default)
        if not isinstance(count, (int, np.integer)) or not 0 <= count < 2**32:
            raise Fault("input", f"task_distribution[{key!r}] must be a count, not {count!r:.200}")
        trials[key] = int(count)
    if (ends := declared.get("reward_range")) is None:
        return {"trials": trials}
    with contextlib.suppress(TypeError, ValueError):
        low, high = map(float, ends)
        if -np.inf < low <= high < np.inf:
            return {"trials": trials, "reward_range": [low, high]}
    form = "two finite numbers in order"
    raise Fault("input", f"task_distribution['reward_range'] must be {form}, not {ends!r:.200}")


def seed_globals(seed: int) -> None:
    """Seeds the generators that tasks use by mistake instead of their own."""
    random.seed(seed)
    np.random.seed(seed)


def import_task_module(module: str) -> None:
    # Only now does the current folder count, so no file in it runs unless a module was named.
    sys.path.insert(0, os.getcwd())
    try:
        importlib.import_module(module)
    except ModuleNotFoundError as error:
        files = [name[:-3] for name in os.listdir() if name.endswith(".py")]
        near = difflib.get_close_matches(module, files, cutoff=0.8)
        if near and f"{module}.".startswith(f"{error.name}."):
            raise Fault("input", f"there is no module `{module}`", module, near) from None
        raise


def make(task: str, module: str | None, args: dict[str, Any]) -> gym.Env[Any, Any]:
    try:
        # halflight checks every step itself, where Gymnasium's checker looks only at the first.
        return gym.make(task, **{"disable_env_checker": True, **args})
    except gym.error.DependencyNotInstalled as error:
        raise Fault("missing", f"{error} (with {sys.executable})") from None
    except gym.error.Error:
        if task in gym.registry:
            raise
        hint = "" if module else " (a task from another package is `gym:MODULE:ID`)"
        raise Fault("input", f"Gymnasium has no task `{task}`{hint}", task, gym.registry) from None
    except TypeError as error:
        found = re.search(r"unexpected keyword argument '(\w+)'", str(error))
        if not found or found[1] not in args:
            raise
        message = f"env.args.{found[1]}: the task has no such argument"
        raise Fault("input", message, found[1], argument_names(task)) from None


def argument_names(task: str) -> list[str]:
    creator = getattr(gym.registry.get(task), "entry_point", None)
    if isinstance(creator, str):
        creator = gym.envs.registration.load_env_creator(creator)
    parameters = inspect.signature(creator).parameters.values() if creator else ()
    return [each.name for each in parameters if each.kind != each.VAR_KEYWORD]


class Copies:
    """This worker's share of the batch."""

    def __init__(self) -> None:
        self.envs: list[gym.Env[Any, Any]] = []

    def start(self, body: bytes) -> bytes:
        if IMPORT_ERROR is not None:
            raise missing(IMPORT_ERROR)
        request = json.loads(body)
        try:
            if request["module"]:
                import_task_module(request["module"])
            for slot in range(request["start"], request["end"]):
                seed_globals(slot)
                self.envs.append(make(request["task"], request["module"], request["args"]))
        except ImportError as error:
            raise missing(error) from None
        except Fault:
            raise
        except Exception as error:
            raise Fault("input", f"the task could not be created:\n{trace(error)}") from None
        described = [self.describe(env) for env in self.envs]
        if any(each != described[0] for each in described):
            raise Fault("input", "the copies of the task have different spaces")
        return json.dumps(described[0]).encode()

    def describe(self, env: gym.Env[Any, Any]) -> dict[str, Any]:
        """Reads the spaces of `env`, and resets it to see whether it gives masks."""
        notices: list[str] = []
        found = observations(env.observation_space, "observation", notices)
        if found is None:
            raise Fault("input", "the observation has no numbers in it")
        observed, self.encode = found
        acted, self.decode, self.action_width = actions(env.action_space, "action")
        declared = distribution(env)
        self.has_tasks = bool(declared)
        self.reports_success = self.has_tasks and declared["trials"]["reports_success"]
        # Every copy gets this reset, so that its history does not depend on the worker it is in.
        masked = "action_mask" in self.start_episode(env, 0, 0)[1]
        self.mask_width = acted.get("Discrete", 0) if masked else 0
        self.ignores_masks = "Discrete" not in acted
        if masked and self.ignores_masks:
            notices.append('info["action_mask"] is ignored, because the actions are not Discrete')
        limit = env.spec.max_episode_steps if env.spec else None
        return {
            "observations": observed,
            "actions": acted,
            "masked": self.mask_width > 0,
            "time_limit": int(limit) if limit and limit < 2**32 else None,
            "notices": notices,
            **declared,
        }

    def reset(self, body: bytes) -> bytes:
        starts = struct.iter_unpack("=III", body)
        return b"".join(
            [self.view(*self.start_episode(self.envs[at], *seed)) for at, *seed in starts]
        )

    def step(self, body: bytes) -> bytes:
        count = len(self.envs)
        rows = np.ndarray((count, self.action_width), "f", body, 8 * count)
        reply: list[bytes] = []
        for copy, action in enumerate(self.decode(rows)):
            if self.advance(self.envs[copy], action, reply):
                seed = struct.unpack_from("=II", body, 8 * copy)
                reply.append(self.view(*self.start_episode(self.envs[copy], *seed)))
        return b"".join(reply)

    def step_one(self, body: bytes) -> bytes:
        (copy,) = struct.unpack_from("=I", body)
        (action,) = self.decode(np.ndarray((1, self.action_width), "f", body, 4))
        reply: list[bytes] = []
        self.advance(self.envs[copy], action, reply)
        return b"".join(reply)

    def rewards(self, body: bytes) -> bytes:
        env, (task,) = self.envs[0], struct.unpack_from("=I", body)
        _, decode, width = actions(env.observation_space, "observation")
        rows = np.frombuffer(body, "f", offset=4).reshape(-1, 2 * width + self.action_width)
        seen, acted, reached = np.split(rows, [width, width + self.action_width], axis=1)
        query, reply = env.get_wrapper_attr("task_reward"), []
        for step in zip(decode(seen), self.decode(acted), decode(reached), strict=True):
            reward = query(task, *step)
            try:
                reply.append(OUTCOME.pack(np.asarray(reward).item(), False, False, False))
            except (ValueError, struct.error):
                message = f"task_reward must return a number, not {reward!r:.200}"
                raise Fault("run", message) from None
        return b"".join(reply)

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

    def advance(self, env: gym.Env[Any, Any], action: Any, reply: list[bytes]) -> bool:
        """Adds the outcome and the view of one step to `reply`, and says if the episode ended."""
        result: Any = env.step(action)
        try:
            observation, reward, terminated, truncated, info = result
            number = reward.item() if isinstance(reward, np.ndarray) else reward
            success = self.reports_success and (info or {}).get("success")
            reply.append(OUTCOME.pack(number, terminated, truncated, success))
        except (TypeError, ValueError, struct.error):
            form = "(observation, reward, terminated, truncated, info) with a number for a reward"
            raise Fault("run", f"step must return {form}, not {result!r:.200}") from None
        ended = bool(terminated or truncated)
        reply.append(self.view(observation, info or {}, ended))
        return ended

    def view(self, observation: Any, info: dict[str, Any], last: bool = False) -> bytes:
        encoded = self.encode(observation)
        if "action_mask" not in info:
            if self.mask_width and not last:
                raise Fault(
                    "run", 'info["action_mask"] is missing, though the first reset gave one'
                )
            return encoded + b"\1" * self.mask_width
        if self.ignores_masks:
            return encoded
        if not self.mask_width:
            raise Fault("run", 'info["action_mask"] appeared, though the first reset gave none')
        mask, shape = np.asarray(info["action_mask"], bool), (self.mask_width,)
        if mask.shape != shape:
            raise Fault("run", f'info["action_mask"] has shape {mask.shape}, not {shape}')
        return encoded + mask.tobytes()


def take_pipes() -> tuple[int, int]:
    """Moves the two pipes to where neither the task nor its subprocesses can touch them."""
    pipes = os.dup(0), os.dup(1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    os.write(pipes[1], GREETING)
    # A forked child that held them open would hide this process's death from halflight.
    os.register_at_fork(after_in_child=lambda: [os.dup2(0, pipe, False) for pipe in pipes])
    return pipes


def handle_signals() -> None:
    # A scheduler signals every process of a job, and halflight needs this one to finish its step.
    # A handler, unlike SIG_IGN, is not passed on to programs that the task runs.
    for number in SHIELDED:
        signal.signal(number, lambda *_: None)
    os.register_at_fork(after_in_child=lambda: [signal.signal(n, signal.SIG_DFL) for n in SHIELDED])
    # This process group is in the terminal's background, where printing can stop a process.
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    # Print the Python stack on a crash, and when halflight finds this worker hung.
    faulthandler.enable()
    faulthandler.register(signal.SIGUSR1, chain=True)


def serve(requests: int, replies: int, copies: Copies) -> None:
    """Answers requests until halflight closes its end."""
    handlers = (copies.start, copies.reset, copies.step, copies.step_one, copies.rewards)
    waiting = select.poll()
    waiting.register(requests, select.POLLIN)
    rest_until = 0.0
    with open(requests, "rb") as reader:
        while len(header := reader.read(HEADER.size)) == HEADER.size:
            request, length = HEADER.unpack(header)
            body = reader.read(length)
            try:
                tag, reply = DONE, handlers[request](body)
            except BaseException as error:
                tag, reply = FAILED, report(error)
            frame = HEADER.pack(tag, len(reply)) + reply
            while frame:
                frame = frame[os.write(replies, frame) :]
            start = time.perf_counter()
            while start > rest_until and not waiting.poll(0):
                os.sched_yield()
                if (polled := time.perf_counter() - start) > POLL:
                    rest_until = start + min(polled * REST, 1)


def main() -> None:
    pipes = take_pipes()
    handle_signals()
    copies = Copies()
    with contextlib.suppress(BrokenPipeError):
        serve(*pipes, copies)
    for env in copies.envs:
        env.close()


if __name__ == "__main__":
    main()
