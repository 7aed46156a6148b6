"""Exported policies under onnxruntime, against the policy itself."""

import gymnasium as gym
import halflight
import numpy as np
import onnxruntime
import pytest
from common import command

CORES = ["none", "lstm", "gru", "min-gru", "lru", "gated-lru", "transformer", "frame-stack"]


def row(value):
    if isinstance(value, dict):
        value = tuple(value[key] for key in sorted(value))
    if isinstance(value, tuple):
        return np.concatenate([row(part) for part in value], axis=1)
    return np.asarray(value, np.float32).reshape(1, -1)


def replay(env, episodes=3):
    """Plays the run's policy, checks the model at every step, and returns the actions."""
    command("export", "run", "--onnx", "policy.onnx")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    model = onnxruntime.InferenceSession("policy.onnx", options)
    policy, actions = halflight.load("run", env=env, sample=False), []
    # What comes before an episode must not matter.
    feed = {port.name: np.full((1, port.shape[1]), 1, np.float32) for port in model.get_inputs()}
    for seed in range(episodes):
        (observation, info), reward, done = env.reset(seed=seed), None, False
        policy.reset()
        while not done:
            feed |= {"observation": row(observation), "first": np.array([[reward is None]])}
            if "action_mask" in info:
                feed["action_mask"] = row(info["action_mask"]) > 0
            theirs, memory = model.run(["action", "next_memory"], feed)
            action = policy.act(observation, reward, info)
            np.testing.assert_allclose(theirs, row(action), atol=2e-4)
            np.testing.assert_allclose(memory, row(policy.memory), atol=2e-4, rtol=1e-3)
            observation, reward, *ends, info = env.step(action)
            feed |= {"memory": memory, "previous_action": theirs, "previous_reward": row(reward)}
            actions.append(row(action).tobytes())
            done = any(ends)
    return actions


def train(agent, env, steps=2000, **settings):
    settings = {f"agent.{key}": value for key, value in settings.items()} | {"eval.every": 0}
    halflight.train(agent=agent, env=env, steps=steps, threads=1, out="run", settings=settings)


@pytest.mark.parametrize("core", CORES)
@pytest.mark.parametrize("task", ["pendulum", "cartpole"])
def test_every_core(core, task):
    train("ppo", task, 6000, memory={"kind": core})
    assert len(set(replay(halflight.make(task)))) > 1


@pytest.mark.parametrize(
    ("agent", "task"),
    [
        ("sac", "pendulum"),
        ("sac", "cartpole"),
        ("rql-ais", "cartpole"),
        ("rql-ais", "minigrid/Empty-5x5"),
        ("r2d2", "cartpole"),
        ("dqn", "cartpole"),
        ("pgif", "cartpole"),
        ("ppo", "cartpole-pixels"),
        ("ppo", "popgym/CountRecallEasy"),
    ],
)
def test_other_agents_and_spaces(agent, task):
    train(agent, task, 1200)
    assert replay(halflight.make(task))


@pytest.mark.parametrize("base", ["ppo", "sac"])
def test_pgif_acts_on_the_mean_of_its_prior(base):
    train("pgif", "pendulum", 1200, base={"kind": base})
    assert replay(halflight.make("pendulum"))


@pytest.mark.parametrize("agent", ["bc", "brac"])
def test_offline_agents(agent):
    command("collect", "--random", "--env", "pendulum", "--steps", 1000, "--out", "data")
    command("train", "--agent", agent, "--env", "pendulum", "--data", "data", "--steps", 20,
            "--out", "run")  # fmt: skip
    assert len(set(replay(halflight.make("pendulum"), 1))) > 1


def test_nested_observations_and_a_mask():
    train("ppo", "gym:cue_recall:CueRecall-v0")
    assert len(set(replay(gym.make("cue_recall:CueRecall-v0"), 8))) > 1


def test_an_agent_without_a_graph_is_refused():
    train("q-table", "tiger")
    assert "has no ONNX form" in command("export", "run", "--onnx", "policy.onnx", code=2)
