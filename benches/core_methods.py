"""Measures the core methods and their controls, one thread a run, into results.jsonl.

    python3 benches/core_methods.py minigrid --jobs 2
    python3 benches/core_methods.py examples --only queueing
    python3 benches/tables.py

examples: four agents with no config, on the example tasks and beside their rules.
minigrid: the presets that have an exploration bonus.  cartpole: active inference as in its paper.
hopper, borel, sdvt, dyna: each method beside the controls that test its paper's claim.
"""

import os
import re
import subprocess
from collections.abc import Iterator

from command import QUIET, ROOT, Trained
from jobs import Job, agent_flags, main, measure
from rows import Row

# The returns of queueing have a long tail, so it needs the most episodes.
EXAMPLES = {"maintenance": 1000, "heating": 1000, "queueing": 10_000}
AGENTS = ["rql-ais", "sac", "pgif", "active-inference"]
NO_MEMORY = "ppo without memory"
MINIGRID = {
    "doorkey-8x8": 5,
    "obstructed-maze-1dlh": 3,
    "multiroom-n4-s5": 3,
    "red-blue-doors-8x8": 3,
    "simple-crossing-s11n5": 3,
    "lava-crossing-s11n5": 3,
}
NO_BONUS = "no bonus"
SDVT = {
    "SDVT": "",
    "SD": "--set agent.variant=sd",
    "VariBAD": "--set agent.kind=varibad",
}
AS_PUBLISHED = "relative=false bandwidth=1e-4 queue_threshold=0 least_priority=1e-3"
DYNA = {
    "REM, as in the preset": "",
    "REM, as in the paper": f"{AS_PUBLISHED} learning_rate=0.125",
    "random replay": f"{AS_PUBLISHED} learning_rate=0.5 model=replay search=random",
}


def moving_average(run: Trained) -> Row:
    """Eq. 9 of the active inference paper. Each logged line holds at most one episode."""
    curve: list[list[float]] = []
    for line in filter(lambda line: "train/return" in line, run.metrics):
        last = curve[-1][1] if curve else line["train/return"]
        curve.append([line["step"], 0.9 * last + 0.1 * line["train/return"]])
    return {
        "highest": round(max(average for _, average in curve)),
        "last": round(curve[-1][1]),
        "first_at_400": next((step for step, average in curve if average >= 400), None),
    }


def held_out(run: Trained) -> Row:
    """The return of a trial's last episode."""
    last = {of: run.score[f"{of}_tasks"]["episode_returns"][-1] for of in ("training", "held_out")}
    return {"score": round(last["held_out"], 2), "training": round(last["training"], 2)}


def reward_rate(run: Trained) -> Row:
    return {"score": round(run.mean_of("train/reward"), 5)}


def examples() -> Iterator[Job]:
    for name, episodes in EXAMPLES.items():
        task = f"--env gym:{name}:{name.title()}-v0"
        for agent in AGENTS:
            yield Job(name, agent, f"--agent {agent} {task} --minutes 3", 1, episodes)
        flags = f"--agent ppo {task} --minutes 0.3 --set agent.memory.kind=none"
        yield Job(name, NO_MEMORY, flags, 1, episodes)
        yield Job(name, "rule", "", 1)


def minigrid() -> Iterator[Job]:
    for task, seeds in MINIGRID.items():
        yield Job(task, "", f"rql-ais/{task}", seeds)
    flags = "rql-ais/multiroom-n4-s5 --minutes 5 --set agent.episodic_bonus=0"
    yield Job("multiroom-n4-s5", NO_BONUS, flags, 1)


def cartpole() -> Iterator[Job]:
    flags = f"active-inference/cartpole-paper --set log.every=8 {QUIET}"
    yield Job("cartpole", "", flags, 3, 100, moving_average)


def hopper() -> Iterator[Job]:
    for agent in ("pgif", "sac"):
        yield Job("masked-hopper", agent, f"{agent}/masked-hopper {QUIET}", 3, 50)


def borel() -> Iterator[Job]:
    for task, episodes in [("gridworld", 21), ("escape-room", 200)]:
        yield Job(task, "mixed", f"borel/{task}", 3, episodes)
        yield Job(task, "unmixed", f"borel/{task} --set agent.mixing=none", 3, episodes)


def sdvt() -> Iterator[Job]:
    for variant, flags in SDVT.items():
        yield Job("slider-mixtures", variant, f"sdvt/slider-mixtures {flags}", 8, 200, held_out)


def dyna() -> Iterator[Job]:
    preset = f"rem-dyna/continuous-gridworld {QUIET}"
    for variant, settings in DYNA.items():
        flags = f"{preset} {agent_flags(settings)}"
        yield Job("continuous-gridworld", variant, flags, 30, 0, reward_rate)


def score_rule(python: str, task: str) -> Iterator[Row]:
    """What an example prints about random play and its rule."""
    command = [python, f"{task}.py"]
    printed = subprocess.check_output(command, cwd=ROOT / "examples", text=True)
    for variant, score, error in re.findall(r"(\w+): (\S+) ± (\S+)", printed):
        figures = {"score": float(score), "error": float(error)}
        yield {"variant": variant, "command": f"python {task}.py"} | figures


def rows_of(binary: str, job: Job, seed: int) -> Iterator[Row]:
    if job.variant == "rule":
        return score_rule(os.environ.get("HALFLIGHT_PYTHON", "python3"), job.task)
    return measure(binary, job, seed)


if __name__ == "__main__":
    main(__doc__, [examples, minigrid, cartpole, hopper, borel, sdvt, dyna], rows_of)
