"""The Python package as a notebook uses it: factories, callbacks and the user's own policies."""

import json
import subprocess
import sys
import threading
from pathlib import Path

import gymnasium as gym
import halflight
import numpy as np
import pytest
from common import command

TABLE = {"agent": "q-table", "env": "t-maze", "steps": 4000, "settings": {"log.every": 500}}
ONE_WORKER = {"env.workers": 1, "eval.every": 0}
SCRIPT = """
import gymnasium as gym
import halflight

class Echo(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(3, start=5)

    def __init__(self, prize=1):
        self.prize = prize

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.shown = 5 + self.np_random.integers(3)
        return self.shown, {}

    def step(self, action):
        return self.shown, self.prize * (action == self.shown), True, False, {}

settings = {"env.workers": 1, "eval.every": 0, "env.args": {"prize": 3, "max_episode_steps": 1}}
halflight.train(agent="q-table", env=Echo, settings=settings, steps=1000, out="run")
print(halflight.evaluate("run", env=Echo)["mean_return"])
print(halflight.evaluate(lambda shown: 5 + (shown - 5) % 3, env=Echo, episodes=9)["mean_return"])
"""


def policy_file(run):
    return Path(run, "latest/policy.safetensors").read_bytes()


def test_a_class_of_the_main_script_is_a_task_and_is_not_stored():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.stdout.split() == ["3.0", "1.0"], done.stderr
    stored = b"".join(of.read_bytes() for of in Path("run").rglob("*") if of.is_file())
    assert b"gym:Echo()" in stored and b"np_random" not in stored
    assert "as `env=`" in command("eval", "run", code=2)


def test_a_factory_trains_and_resumes_as_its_id_does():
    common = {"agent": "q-table", "steps": 2000, "settings": ONE_WORKER | {"env.count": 4}}
    halflight.train(env="gym:FrozenLake-v1", out="id", **common)
    # Every copy must get its own task, though the function returns one.
    lake = gym.make("FrozenLake-v1")
    common |= {"env": lambda: lake, "out": "run", "resume": True}
    assert halflight.train(callback=lambda step, _: step < 1000, **common)["steps"] == 1000
    halflight.train(**common)
    assert policy_file("run") == policy_file("id")


def test_a_bad_factory_is_named_and_loses_no_checkpoint():
    halflight.train(out="run", **TABLE)
    before, lock = policy_file("run"), threading.Lock()
    for env, message in [
        (lambda: lock, "`lambda` cannot be pickled.*lock"),
        (gym.make("FrozenLake-v1"), "function or class"),
        (lambda: 3, "must return one Gymnasium environment, not 3"),
        (lambda: 1 / 0, "ZeroDivisionError"),
    ]:
        with pytest.raises(ValueError, match=message):
            halflight.train(agent="q-table", env=env, settings=ONE_WORKER, out="run", resume=True)
    assert policy_file("run") == before


def test_a_callback_sees_the_log_and_stops_or_raises_without_loss():
    seen = []
    halflight.train(out="whole", callback=lambda *line: seen.append(line), **TABLE)
    lines = map(json.loads, Path("whole/metrics.jsonl").read_text().splitlines())
    assert [metrics | {"step": step} for step, metrics in seen] == list(lines) and len(seen) == 8

    report = halflight.train(out="run", callback=lambda step, _: np.less(step, 1000), **TABLE)
    assert report["interrupted"] and report["steps"] == seen[1][0]
    with pytest.raises(KeyError, match="no such metric"):
        halflight.train(out="run", resume=True, callback=lambda _, of: of["no such metric"])
    assert halflight.train(out="run", resume=True)["resumed_from"] == seen[2][0]
    assert policy_file("run") == policy_file("whole")


@pytest.mark.parametrize("task", ["t-maze", "gym:FrozenLake-v1"])
def test_your_own_policy_meets_the_episodes_of_a_run(task):
    settings = ONE_WORKER if "gym" in task else {"env.args.length": 2}
    halflight.train(agent="q-table", env=task, steps=3000, settings=settings, out="run")
    theirs = halflight.evaluate("run", episodes=50, seed=3, sample=False)
    settings.pop("eval.every", None)
    play = {"env": task, "settings": settings, "episodes": 50}
    policy = halflight.load("run", sample=False)
    ours, other = (halflight.evaluate(policy, seed=of, **play) for of in (3, 4))
    keys = ["mean_return", "std_error", "mean_length"]
    assert [ours[key] for key in keys] == pytest.approx([theirs[key] for key in keys])
    assert "gym" not in task or other["mean_length"] != ours["mean_length"]


def test_a_model_with_predict_carries_its_state_through_an_episode():
    class Model:
        def predict(self, observation, state, episode_start, deterministic, action_masks):
            assert deterministic and episode_start.tolist() == [state is None]
            cue = observation["sensors"][0][0] if state is None else state
            side = int(cue > 0)
            return np.array(side if action_masks[side] else action_masks.argmax()), cue

    play = {"env": "gym:cue_recall:CueRecall-v0", "episodes": 30}
    assert halflight.evaluate(Model(), **play)["mean_return"] == 1


def test_your_own_policy_joins_a_report():
    def listen(observation):
        return 0

    halflight.train("q-table/tiger", steps=2000, out="runs/table")
    score = halflight.evaluate(listen, env="tiger", episodes=3, out="runs/rule")
    # Listening for ever costs 1 / (1 - 0.95).
    assert score["mean_discounted_return"] == pytest.approx(-20, abs=0.01)
    (task,) = command("report", "runs", "--out", "report.html")["tasks"]
    methods = {of["method"]: of["iqm"]["value"] for of in task["methods"]}
    assert methods.keys() == {"listen", "q-table"}
    assert methods["listen"] == score["mean_discounted_return"]
    with pytest.raises(ValueError, match="already holds a run"):
        halflight.evaluate(listen, env="tiger", out="runs/table")


@pytest.mark.parametrize(
    ("policy", "keywords", "error", "message"),
    [
        (lambda _: 1 / 0, {"env": "tiger"}, ZeroDivisionError, "zero"),
        (lambda _: 7, {"env": "tiger"}, ValueError, "the action of `lambda`"),
        (lambda _: 0, {}, ValueError, "needs an `env`"),
        (lambda _: 0, {"env": "tiger", "best": True}, ValueError, "go with a run"),
        (3, {"env": "tiger"}, ValueError, "not 3"),
    ],
)
def test_a_faulty_policy_leaves_no_run(policy, keywords, error, message):
    with pytest.raises(error, match=message):
        halflight.evaluate(policy, out="run", **keywords)
    assert not Path("run").exists()
