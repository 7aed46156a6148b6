"""Times random play through the Gymnasium bridge beside Gymnasium's own SyncVectorEnv.

Run it with the Python that has gymnasium: python benches/bridge_speed.py
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym


def build() -> str:
    """Builds our side and gives the path of its program."""
    command = ["cargo", "build", "--release", "-p", "halflight-envs", "--example", "bridge_speed"]
    root = Path(__file__).resolve().parent.parent
    output = subprocess.check_output([*command, "--message-format=json"], cwd=root, text=True)
    programs = [json.loads(line).get("executable") for line in output.splitlines()]
    return str(next(filter(None, programs)))


def bridge(program: str, task: str, copies: int, steps: int, workers: int | None) -> float:
    command = [program, f"gym:{task}", str(copies), str(steps // copies)]
    command += [str(workers)] if workers else []
    environment = {**os.environ, "HALFLIGHT_PYTHON": sys.executable}
    return float(subprocess.check_output(command, env=environment))


def sync_vector_env(task: str, copies: int, steps: int) -> float:
    # The peer at its best: no checker, no step spent on a reset, and actions drawn beforehand.
    envs = gym.vector.SyncVectorEnv(
        [lambda: gym.make(task, disable_env_checker=True)] * copies,
        autoreset_mode=gym.vector.AutoresetMode.SAME_STEP,
    )
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(steps // copies)]
    start = time.perf_counter()
    for action in actions:
        envs.step(action)
    seconds = time.perf_counter() - start
    envs.close()
    return copies * len(actions) / seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--task", default="CartPole-v1", help="ID or MODULE:ID")
    parser.add_argument("--copies", type=int, nargs="+", default=[1, 8, 32])
    parser.add_argument("--steps", type=int, default=40_000, help="environment steps in a run")
    parser.add_argument("--repeats", type=int, default=9, help="runs to take the median of")
    parser.add_argument("--workers", type=int, help="env.workers; halflight's default if not given")
    options = parser.parse_args()
    program = build()
    print("copies  bridge steps/s  SyncVectorEnv steps/s  ratio")
    for copies in options.copies:
        ours, theirs = [], []
        for _ in range(options.repeats):
            ours.append(bridge(program, options.task, copies, options.steps, options.workers))
            theirs.append(sync_vector_env(options.task, copies, options.steps))
        our, their = statistics.median(ours), statistics.median(theirs)
        # Ratios of neighbouring runs, because a shared machine's speed drifts.
        ratio = statistics.median(a / b for a, b in zip(ours, theirs, strict=True))
        print(f"{copies:6}  {our:14,.0f}  {their:21,.0f}  {ratio:5.2f}", flush=True)


if __name__ == "__main__":
    main()
