"""The MuJoCo task distributions of BOReL and SDVT, for the presets that name this module.

    pip install metaworld==3.1.1    # which brings mujoco; the first two tasks need only that

From this folder: halflight train borel/half-cheetah-vel
"""

import functools
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Info = dict[str, Any]
Outcome = tuple[Vector, float, bool, bool, Info]

HELD_OUT_TASKS = 20
STEPS = 200


def spread(task: int) -> float:
    """A share of the range of tasks. Any run of numbers covers it evenly."""
    return (0.5 + task * 0.618033989) % 1


class Robot(gym.Env[Vector, Vector]):
    """One of Gymnasium's robots, without its own rewards and endings."""

    def __init__(self, name: str, width: int, declared: Info, **settings: Any) -> None:
        self.robot: Any = gym.make(name, **settings).unwrapped
        self.observation_space = spaces.Box(-np.inf, np.inf, (width,), np.float64)
        self.action_space = self.robot.action_space
        self.task_distribution = {"episodes": 2, "held_out_tasks": HELD_OUT_TASKS, **declared}

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Vector, Info]:
        super().reset(seed=seed)
        self.task: int = options["task"] if options else 0
        self.starts: str = options["starts"] if options else "fixed"
        self.robot.reset(seed=seed)
        return self.observe(), {}

    def step(self, action: Vector) -> Outcome:
        before = self.observe()
        self.robot.do_simulation(action, self.robot.frame_skip)
        after = self.observe()
        return after, self.task_reward(self.task, before, action, after), False, False, {}

    def observe(self) -> Vector:
        raise NotImplementedError

    def task_reward(self, task: int, observation: Vector, action: Vector, arrival: Vector) -> float:
        raise NotImplementedError


class HalfCheetahVel(Robot):
    """Run at a hidden speed from 0 to 3."""

    def __init__(self, training_tasks: int = 100) -> None:
        super().__init__("HalfCheetah-v5", 20, {"training_tasks": training_tasks})

    def observe(self) -> Vector:
        data = self.robot.data
        return np.concatenate([data.qpos[1:], data.qvel, self.robot.get_body_com("torso")])

    def task_reward(self, task: int, observation: Vector, action: Vector, arrival: Vector) -> float:
        speed = (arrival[-3] - observation[-3]) / self.robot.dt
        return float(-abs(speed - 3 * spread(task)) - 0.05 * np.square(action).sum())


class AntSemiCircle(Robot):
    """Walk to a hidden goal on a half circle.

    Collectors, which do not use the fixed start, are paid for nearing the goal. The reward query is
    always sparse, so `agent.rescore_logs` makes their logs sparse too.
    """

    def __init__(self, training_tasks: int = 80) -> None:
        declared = {"training_tasks": training_tasks, "varied_starts": True}
        super().__init__("Ant-v5", 29, declared, reset_noise_scale=0)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Vector, Info]:
        super().reset(seed=seed, options=options)
        position, velocity = self.robot.data.qpos.copy(), self.robot.data.qvel.copy()
        while self.starts != "fixed":
            position[:2] = self.np_random.uniform([-1.5, -0.5], [1.5, 1.5])
            if self.starts == "uniform" or abs(np.hypot(*position[:2]) - 1) > 0.2:
                break
        self.robot.set_state(position, velocity)
        return self.observe(), {}

    def step(self, action: Vector) -> Outcome:
        arrival, reward, *_ = super().step(action)
        if self.starts != "fixed":
            distance = np.abs(self.offset(self.task, arrival)).sum()
            reward = float(-distance - 0.1 * np.square(action).sum())
        return arrival, reward, False, False, {}

    def observe(self) -> Vector:
        return np.concatenate([self.robot.data.qpos, self.robot.data.qvel])

    def offset(self, task: int, observation: Vector) -> Vector:
        angle = np.pi * spread(task)
        return np.subtract(observation[:2], [np.cos(angle), np.sin(angle)], dtype=np.float64)

    def task_reward(self, task: int, observation: Vector, action: Vector, arrival: Vector) -> float:
        reached = np.hypot(*self.offset(task, arrival)) <= 0.2
        return float(reached - 0.1 * np.square(action).sum())


@functools.cache
def benchmark() -> Any:
    import metaworld

    return metaworld.ML10(seed=10)


class ML10(gym.Env[Vector, Vector]):
    """Meta-World's ten training and five test skills. A split goes through its skills in turn."""

    def __init__(self, episodes: int = 10, variants: int = 50) -> None:
        if not 1 <= variants <= 50:
            raise ValueError(f"variants must be from 1 to 50, not {variants}")
        ml10 = benchmark()
        self.classes = {**ml10.train_classes, **ml10.test_classes}
        # The benchmark lists the 50 variants of each skill together.
        self.tasks = [
            task
            for split in (ml10.train_tasks, ml10.test_tasks)
            for variant in range(variants)
            for task in split[variant::50]
        ]
        self.skill, self.robot = "", gym.Env[Any, Any]()
        self.observation_space = spaces.Box(-np.inf, np.inf, (39,), np.float64)
        self.action_space = spaces.Box(-1, 1, (4,), np.float64)
        self.task_distribution = {
            "episodes": episodes,
            "training_tasks": 10 * variants,
            "held_out_tasks": 5 * variants,
            "reward_range": (0, 10),
            "reports_success": True,
        }

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Vector, Info]:
        super().reset(seed=seed)
        task = self.tasks[options["task"] if options else 0]
        if task.env_name != self.skill:
            self.robot.close()
            self.skill, self.robot = task.env_name, self.classes[task.env_name]()
        self.robot.get_wrapper_attr("set_task")(task)
        return self.robot.reset()

    def step(self, action: Vector) -> Outcome:
        arrival, reward, _, truncated, info = self.robot.step(action)
        return arrival, float(reward), False, truncated, info


gym.register("HalfCheetahVel-v0", f"{__name__}:HalfCheetahVel", max_episode_steps=STEPS)
gym.register("AntSemiCircle-v0", f"{__name__}:AntSemiCircle", max_episode_steps=STEPS)
gym.register("ML10-v0", f"{__name__}:ML10", max_episode_steps=500)
