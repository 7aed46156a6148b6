"""The built program and package, as `scripts/test` leaves them."""

import json
import os
import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RELEASE = (ROOT / os.environ.get("CARGO_TARGET_DIR", "target")).resolve() / "release"
PROGRAM = RELEASE / "halflight"
SMALL_PPO = ["--agent", "ppo", "--env", "t-maze", "--set", "env.args.length=3"]
SMALL_PPO += ["--set", "agent.memory.size=16", "--set", "eval.episodes=8"]


def start(*words, **options):
    command = [PROGRAM, *map(str, words), "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, text=True, **pipes, **options)


def finish(child, code=0):
    """The JSON that a command printed, or its message if it printed none."""
    out, errors = child.communicate(timeout=600)
    assert child.returncode == code, errors
    return json.loads(out) if out and code != 2 else errors


def command(*words, code=0, **options):
    return finish(start(*words, **options), code)


def notices(*words, **options):
    """The JSON that a successful command printed, and all else that it said."""
    child = start(*words, **options)
    out, errors = child.communicate(timeout=600)
    assert child.returncode == 0, errors
    return json.loads(out), errors


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


def processes_with(word):
    """The ids of the processes whose command line holds `word`."""

    def has_it(process):
        try:
            return word.encode() in (process / "cmdline").read_bytes()
        except OSError:
            return False

    return [int(of.name) for of in Path("/proc").glob("[0-9]*") if has_it(of)]


def weights(folder):
    """The final policy of each run of a sweep."""
    files = Path(folder).glob("*/latest/policy.safetensors")
    return {file.parents[1].name: file.read_bytes() for file in files}
