"""Steps copies of a Gymnasium task for halflight, which embeds this script and its package.

Requests and replies are frames of a u8 tag, a u32 length and a body, in this machine's byte order.
They pass through the pipes that this process gets as standard input and output, which it moves out
of the task's reach: whatever the task prints goes to standard error.

| Request  | Body                                | Reply                                          |
|----------|-------------------------------------|------------------------------------------------|
| START    | JSON: the task and the slots        | JSON: spaces, mask, time limit, notices        |
| RESET    | u32 copy and a seed, for each       | a view for each                                |
| STEP     | the next seeds, then f32 actions    | for each copy: an outcome, a view, and if the  |
|          |                                     | episode ended, its info and a first view       |
| STEP_ONE | u32 copy, f32 action                | an outcome and a view                          |
| REWARDS  | u32 task, then f32 observation,     | an outcome for each step                       |
|          | action and arrival for each step    |                                                |
| INFO     | u32 copy                            | the info of its last step: see info.py         |
| PICTURE  | u32 copy, and a byte: whether it is | see pictures.py; empty unless the task was     |
|          | of the episode that has just ended  | started to draw                                |

Requests are tagged from 0 in that order. A seed is a u32 for `reset`, and a u32 that on a task
distribution is four times the hidden task plus an index into STARTS.
A view is an f32 observation, any privileged keys of `info` as f32, and a byte for each entry of
the mask. The observation is all NaN if
it came with `terminated` and could not be read. An outcome is an f64 reward, terminated, truncated
and success. A reply's tag is DONE, or FAILED with a JSON body.
"""

from __future__ import annotations

import contextlib
import faulthandler
import os
import select
import signal
import struct
import sys
import time
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

DONE, FAILED = range(2)
GREETING = b"\0halflight\n"
HEADER = struct.Struct("=BI")
SHIELDED = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
# How long to poll for a request, in seconds, and how to back off: see pipe.rs.
POLL, REST = 500e-6, 10

# Turns the body of a request into that of its reply.
Handler = Callable[[bytes], bytes]


class Embedded:
    """Imports `halflight_worker`, whose sources arrive in variables of the environment."""

    def __init__(self) -> None:
        prefix = "HALFLIGHT_WORKER_"
        variables = [name for name in os.environ if name.startswith(prefix)]
        self.sources = {"halflight_worker": ""} | {
            f"halflight_worker.{name.removeprefix(prefix)}": os.environ.pop(name)
            for name in variables
        }

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        loader: Any = self
        is_package = "." not in name
        return ModuleSpec(name, loader, is_package=is_package) if name in self.sources else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        exec(compile(self.sources[module.__name__], f"<{module.__name__}>", "exec"), vars(module))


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


def serve(requests: int, replies: int, handlers: list[Handler]) -> None:
    """Answers requests until halflight closes its end."""
    from halflight_worker.faults import report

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
    finder: Any = Embedded()
    sys.meta_path.insert(0, finder)
    with contextlib.ExitStack() as closing:
        # The import waits for the first request, so that a missing package gets a reply.
        def start(body: bytes) -> bytes:
            from halflight_worker.faults import missing

            try:
                from halflight_worker.copies import Copies
            except ImportError as error:
                raise missing(error) from None
            copies = Copies()
            closing.callback(copies.close)
            handlers.extend([copies.reset, copies.step, copies.step_one, copies.rewards])
            handlers.extend([copies.info, copies.picture])
            return copies.start(body)

        handlers: list[Handler] = [start]
        with contextlib.suppress(BrokenPipeError):
            serve(*pipes, handlers)


if __name__ == "__main__":
    main()
