"""Times random play in a Gymnasium task, as `random_play.rs` does in a built-in one."""

import argparse
import json
import os
import time

import gymnasium


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("env", help="such as minigrid:MiniGrid-DoorKey-8x8-v0")
    parser.add_argument("steps", type=int)
    arguments = parser.parse_args()

    os.environ["PYGAME_HIDE_SUPPORT_PROMPT"] = "1"
    env = gymnasium.make(arguments.env, disable_env_checker=True)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(arguments.steps)]
    env.reset(seed=0)
    episodes = 0
    start = time.perf_counter()
    for action in actions:
        _, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            episodes += 1
            env.reset()
    seconds = time.perf_counter() - start

    report = {
        "env": arguments.env,
        "steps": arguments.steps,
        "episodes": episodes,
        "seconds": seconds,
        "steps_per_second": arguments.steps / seconds,
    }
    print(json.dumps(report))


if __name__ == "__main__":
    main()
