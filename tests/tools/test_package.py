"""The Python package."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import halflight
import numpy as np
import pytest
from common import ROOT, command, wait_for
from gymnasium.utils.env_checker import check_env

TASKS = [name for name in gym.registry if name.startswith("halflight/")]


def mean_return(policy, env, episodes):
    total = 0.0
    for seed in range(episodes):
        (observation, info), reward, ends = env.reset(seed=seed), None, []
        policy.reset()
        while not any(ends):
            observation, reward, *ends, info = env.step(policy.act(observation, reward, info))
            total += reward
    return total / episodes


def test_every_task_is_registered():
    assert len(TASKS) > 50 and "halflight/minigrid-DoorKey-5x5-v0" in TASKS


# Its advice on the bounds of boxes does not apply to tasks that copy others.
@pytest.mark.filterwarnings("ignore:.*Box (observation|action) space")
@pytest.mark.parametrize("task", TASKS)
def test_check_env(task):
    check_env(gym.make(task, disable_env_checker=True).unwrapped)


def test_a_trained_policy_remembers_through_act():
    settings = {"env.args.length": 3}
    report = halflight.train(agent="ppo", env="t-maze", steps=60_000, settings=settings, out="run")
    assert report["steps"] >= 60_000
    assert halflight.evaluate("run", episodes=20) == command("eval", "run", "--episodes", 20)
    assert mean_return(halflight.load("run"), halflight.make("t-maze", length=3), 20) == 4


@pytest.mark.parametrize("place", ["info", "method", "field"])
@pytest.mark.parametrize("form", ["discrete", "tuple", "dict"])
def test_act_finds_the_masks_that_training_did(place, form, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tests/product")
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests/product"), prepend=os.pathsep)
    args = {"place": place, "form": form}
    settings = {"env.args": args, "env.workers": 1, "eval.every": 0}
    task = "conventions:Bids-v0"
    halflight.train(agent="ppo", env=f"gym:{task}", steps=8, settings=settings, out="run")
    env = gym.make(task, disable_env_checker=True, **args)
    # The task raises on a forbidden action.
    assert mean_return(halflight.load("run", env=env, sample=True), env, 5) > 0
    if place != "field":
        with pytest.warns(UserWarning, match="finds none"):
            halflight.load("run").act(0)


def test_the_function_and_the_command_train_alike():
    halflight.train("dqn/cartpole", steps=3000, seed=4, threads=1, out="a")
    command("train", "dqn/cartpole", "--steps", 3000, "--seed", 4, "--threads", 1, "--out", "b")
    a, b = (Path(run, "latest/policy.safetensors").read_bytes() for run in "ab")
    assert a == b


def test_a_solved_policy_listens_before_it_opens():
    bounds = halflight.solve("tiger", out="run")
    assert bounds["lower"] <= 19.3714 <= bounds["upper"] < bounds["lower"] + 0.002
    # Listening for ever earns -180, and the optimum about 1.08 a step.
    assert mean_return(halflight.load("run"), halflight.make("tiger"), 30) > 100


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: halflight.make("tigre"), "tiger"),
        (lambda: halflight.make("t-maze", lenght=3), "length"),
        (lambda: halflight.make("tiger", render_mode="rgb_array"), "no render mode"),
        (lambda: halflight.train(agent="ppp", env="tiger", out="run"), "ppo"),
        (lambda: halflight.train("r2d2/tiger", out="run", settings={"agent.nstep": 1}), "n_step"),
        (lambda: halflight.evaluate("nowhere"), "nowhere"),
        (lambda: halflight.load("nowhere"), "nowhere"),
        (lambda: halflight.solve("cartpole"), "model"),
    ],
)
def test_bad_input_is_a_value_error(call, message):
    with pytest.raises(ValueError, match=message):
        call()
    assert not Path("run").exists()


def test_values_outside_a_space_are_refused():
    env = halflight.make("cartpole")
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)
    env.reset(seed=0)
    with pytest.raises(ValueError, match="the action"):
        env.step(2)
    halflight.train("dqn/cartpole", steps=100, out="run")
    for observation in ([0.0] * 3, [np.nan] * 4):
        with pytest.raises(ValueError, match="the observation"):
            halflight.load("run").act(observation)
    with pytest.raises(ValueError, match="trained with"):
        halflight.load("run", env=halflight.make("pendulum"))


def test_ctrl_c_saves_the_run_and_raises():
    script = """
import halflight
try:
    halflight.train(agent="ppo", env="cartpole", steps=10**10, out="run",
                    settings={"checkpoint.every": 0, "log.every": 1000})
except KeyboardInterrupt:
    print(halflight.evaluate("run", episodes=2)["episodes"])
"""
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + script
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as child:
        try:
            log = Path("run/metrics.jsonl")
            wait_for(lambda: log.exists() and log.stat().st_size > 0)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=120)[0] == b"2\n"
        finally:
            child.kill()


def test_the_package_carries_the_command():
    words = ["sweep", "q-table/t-maze", "--steps", "2000", "--seeds", "2", "--out", "s", "--json"]
    done = subprocess.run([sys.executable, "-m", "halflight", *words], capture_output=True)
    assert json.loads(done.stdout)["finished"] == 2
    assert subprocess.run([sys.executable, "-m", "halflight", "trian"]).returncode == 2
