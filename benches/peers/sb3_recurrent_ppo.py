"""Time sb3-contrib's RecurrentPPO, the tool most people pick for a task that needs memory.

    python sb3_recurrent_ppo.py cartpole-no-velocity --steps 30000
    python sb3_recurrent_ppo.py repeat-previous-easy --steps 1000000 --target 0.9

Prints one JSON line. With --target it stops once the last 100 training episodes average that
return. Start-up and imports are not timed.
"""

import argparse
import json
import time
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import popgym  # noqa: F401  (registers its environments)
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize


def cartpole_no_velocity() -> gym.Env[Any, Any]:
    space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float32)
    return gym.wrappers.TransformObservation(gym.make("CartPole-v1"), lambda o: o[[0, 2]], space)


# The CartPole figures are the RL Zoo's tuned ones, with constant schedules.
TASKS: dict[str, dict[str, Any]] = {
    "cartpole-no-velocity": dict(
        env=cartpole_no_velocity,
        envs=8,
        normalize=True,
        ppo=dict(
            n_steps=32, batch_size=256, n_epochs=20, gamma=0.98, gae_lambda=0.8, learning_rate=1e-3
        ),
    ),
    "repeat-previous-easy": dict(
        env=lambda: gym.make("popgym-RepeatPreviousEasy-v0"),
        envs=32,
        normalize=False,
        ppo=dict(
            n_steps=64, batch_size=512, n_epochs=4, gamma=0.9, gae_lambda=0.5, learning_rate=3e-3
        ),
    ),
}
for name, task_id, rollout in [
    ("repeat-first-easy", "popgym-RepeatFirstEasy-v0", 64),
    ("repeat-previous-medium", "popgym-RepeatPreviousMedium-v0", 128),
]:
    TASKS[name] = TASKS["repeat-previous-easy"] | dict(env=partial(gym.make, task_id))
    TASKS[name]["ppo"] = TASKS[name]["ppo"] | dict(n_steps=rollout, batch_size=8 * rollout)
# Actor and critic each have their own LSTM of 64 units, then one layer of 64.
POLICY = dict(
    lstm_hidden_size=64,
    net_arch=dict(pi=[64], vf=[64]),
    ortho_init=False,
    activation_fn=torch.nn.ReLU,
)


def recent_return(model: RecurrentPPO) -> float:
    return float(np.mean([episode["r"] for episode in model.ep_info_buffer] or [np.nan]))


class StopAtReturn(BaseCallback):
    """It also stops after `seconds` of processor time, and notes the return after each rollout."""

    def __init__(self, target: float, seconds: float) -> None:
        super().__init__()
        self.target, self.deadline = target, time.process_time() + seconds
        self.curve: list[tuple[int, float]] = []

    def _on_rollout_end(self) -> None:
        if self.model.ep_info_buffer:
            self.curve.append((self.num_timesteps, round(recent_return(self.model), 3)))

    def _on_step(self) -> bool:
        return time.process_time() < self.deadline and not (
            len(self.model.ep_info_buffer) == 100 and recent_return(self.model) >= self.target
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("--steps", type=int, default=30_000)
    parser.add_argument("--target", type=float)
    parser.add_argument("--seconds", type=float, default=float("inf"), help="with --target")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    torch.set_num_threads(args.threads)

    task = TASKS[args.task]
    env = make_vec_env(task["env"], task["envs"], seed=args.seed)
    if task["normalize"]:
        env = VecNormalize(env, gamma=task["ppo"]["gamma"])
    model = RecurrentPPO(
        "MlpLstmPolicy", env, policy_kwargs=POLICY, seed=args.seed, device="cpu", **task["ppo"]
    )
    stop = None if args.target is None else StopAtReturn(args.target, args.seconds)
    start, processor = time.perf_counter(), time.process_time()
    model.learn(args.steps, callback=stop)
    seconds = time.perf_counter() - start
    steps = model.num_timesteps
    print(
        json.dumps(
            dict(
                steps=steps,
                seconds=seconds,
                steps_per_second=steps / seconds,
                mean_return=recent_return(model),
                processor_seconds=time.process_time() - processor,
                curve=[*stop.curve, (steps, round(recent_return(model), 3))] if stop else [],
            )
        )
    )


if __name__ == "__main__":
    main()
