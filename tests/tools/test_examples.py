"""The example tasks that come with a hand-written rule."""

import importlib

import pytest
from common import command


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
