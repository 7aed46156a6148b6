"""Trains Stable-Baselines3 on a native task. It needs `halflight-rl` and `stable-baselines3`."""

import halflight
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

env = Monitor(halflight.make("cartpole"))
model = PPO("MlpPolicy", env, seed=0, device="cpu")
for steps in (0, 12_000):
    model.learn(steps)
    print(f"after {steps} steps: {evaluate_policy(model, env, deterministic=False)[0]:.0f}")
