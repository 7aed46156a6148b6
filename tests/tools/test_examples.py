"""The example tasks that come with a hand-written rule."""

import importlib
import json
import subprocess
from pathlib import Path

import pytest
from common import RELEASE, command


@pytest.mark.parametrize("name", ["maintenance", "heating", "queueing"])
def test_the_rule_beats_ppo_without_memory(name):
    task, rule = f"{name.title()}-v0", importlib.import_module(name).Rule
    mean, error = importlib.import_module("baselines").score(task, rule, 400)
    settings = ["agent.memory.kind=none", "env.workers=1", "eval.every=0"]
    settings = [part for setting in settings for part in ("--set", setting)]
    run = ["--env", f"gym:{name}:{task}", "--steps", 100_000, "--threads", 1, "--out", "run"]
    command("train", "--agent", "ppo", *run, *settings)
    ppo = command("eval", "run", "--episodes", 400)
    assert mean - ppo["mean_return"] > 2 * (error + ppo["std_error"])


def test_a_program_with_its_own_core_is_the_whole_command():
    def own(*words):
        line = [RELEASE / "examples" / "own_core", *map(str, words), "--json"]
        return json.loads(subprocess.check_output(line))

    with open("mgu.toml", "w") as config:
        config.write("steps = 2000\nenv.id = 't-maze'\nagent.memory = { kind = 'mgu', size = 8 }")
    own("sweep", "mgu.toml", "--seeds", 1, "--out", "runs")
    (run,) = (of.parent for of in Path("runs").glob("*/latest"))
    assert own("eval", run, "--episodes", 7)["episodes"] == 7
    refusal = command("eval", run, code=2)
    assert refusal.count("(valid:") == 1 and "the program that registers it" in refusal
