"""Measures the other methods and their controls, one thread a run, into results.jsonl.

    python3 benches/other_methods.py teams --jobs 2
    python3 benches/other_methods.py planners --only "SysAdmin 1"
    python3 benches/tables.py

A table has the name that marks it in docs/results.md. `planners` reads RDDL files from ./IPPC2011,
which may be a link to archive/competitions/IPPC2011 in the Python package rddlrepository.
"""

import shlex
from collections.abc import Callable, Iterator

from command import QUIET, Trained
from core_methods import AS_PUBLISHED, held_out, reward_rate
from jobs import Job, agent_flags, main
from results import pick
from rows import Row

SLIDERS = {
    "SDVT": "sdvt/sliders",
    "SD": "sdvt/sliders --set agent.variant=sd",
    "LDM": "sdvt/sliders --set agent.variant=ldm",
    "VariBAD": "sdvt/sliders --set agent.kind=varibad",
    "SDVT with its belief hidden": "sdvt/sliders --set "
    + shlex.quote('agent.belief.hide=["latent","subtasks"]'),
    "RL²": "rl2/sliders",
}
MEMORYLESS = {
    "ppo/repeat-previous-easy": "memory",
    "r2d2/t-maze": "memory",
    "rql-ais/t-maze": "memory",
    "pgif/masked-pendulum": "base.memory",
    "ppo/cartpole-no-velocity": "memory",
    "sac/pendulum-no-velocity": "memory",
}
LOOKING_TASKS = [
    "chain",
    "regret",
    "frozen-lake-deterministic",
    "frozen-lake",
    "frozen-lake-slippery",
]
LOOKERS = {"amrl-q": "kind=amrl-q", "bam-qmdp": "", "sweep": "sweep=true"}
REPLAYS = ["replay, random", "replay, prioritized", "replay, predecessors"]
OWN_MODEL = "the preset's"
AS_PRESET = f"{OWN_MODEL}, predecessors"
EXPLORING = "with ε"
TEAMS = ["box-pushing", "box-pushing-10", "mars", "dec-tiger"]
CONTROL, UNTUNED = "control", "untuned"


def scored(path: str) -> Callable[[Trained], Row]:
    """Scores a run by a key of its evaluation."""
    return lambda run: {"score": round(pick(run.score, path), 4)}


def averages(run: Trained) -> Row:
    curve = run.logged("train/moving_average_return")
    return {"highest": round(max(curve)), "last": round(curve[-1])}


def last_tenth(run: Trained) -> Row:
    metrics = {"training": "train/return", "looks": "train/measurements"}
    return {key: round(run.mean_of(metric, 0.1), 4) for key, metric in metrics.items()}


def per_step(run: Trained) -> Row:
    return {"score": round(run.score["mean_return"] / run.score["mean_length"], 4)}


def rate_and_checkpoint(run: Trained) -> Row:
    last = {"return": run.score["mean_return"], "length": run.score["mean_length"]}
    return reward_rate(run) | {key: round(of, 2) for key, of in last.items()}


def planning(run: Trained) -> Row:
    """A planner does its work in the evaluation, so that is what is timed."""
    assert run.evaluated
    spent = {"seconds": round(run.evaluated.cpu_seconds, 1)}
    return spent | {"megabytes": round(run.evaluated.megabytes)}


def planner_flags(task: str, planner: str) -> str:
    agent = "ai-fsss" if task == "light-dark" else "snap"
    return f"--agent {agent} --env {shlex.quote(task)} --set agent.planner={planner} {QUIET}"


def memoryless() -> Iterator[Job]:
    for preset, key in MEMORYLESS.items():
        setting = shlex.quote(f'agent.{key}={{kind="none"}}')
        yield Job(preset, "", f"{preset} --set {setting} {QUIET}", 3)


def future_transformer() -> Iterator[Job]:
    preset = "pgif/masked-pendulum"
    yield Job(preset, "", f"{preset} --set agent.future.encoder=transformer {QUIET}", 1, 200)


def hmm_q() -> Iterator[Job]:
    yield Job("hmm-q/four-state", "", f"hmm-q/four-state {QUIET}", 10, 50, per_step)


def semi_circle() -> Iterator[Job]:
    yield Job("borel/semi-circle", "", "borel/semi-circle", 3, 100)


def sliders() -> Iterator[Job]:
    for variant, flags in SLIDERS.items():
        yield Job("sliders", variant, f"{flags} {QUIET}", 3, 200, held_out)


def balancing() -> Iterator[Job]:
    for task in ("cartpole", "cartpole-pixels"):
        for preset in (f"active-inference/{task}", f"dqn/{task}"):
            yield Job(preset, "", f"{preset} {QUIET}", 3, 100, averages)


def spectral() -> Iterator[Job]:
    discounted = scored("mean_discounted_return")
    yield Job("spectral/tiger", "", f"spectral/tiger {QUIET}", 3, 4000, discounted)
    yield Job("spectral/sense-float-reset", "", f"spectral/sense-float-reset {QUIET}", 3, 20)


def looking() -> Iterator[Job]:
    for task in LOOKING_TASKS:
        for variant, settings in LOOKERS.items():
            flags = f"bam-qmdp/{task} {agent_flags(settings)} {QUIET}"
            yield Job(task, variant, flags, 25, 1000, last_tenth)


def dyna_search() -> Iterator[Job]:
    def job(task: str, variant: str, settings: str = "", seeds: int = 30) -> Job:
        model, search = variant.removesuffix(f", {EXPLORING}").split(", ")
        settings += f" search={search}" + ("" if model == OWN_MODEL else f" model={model}")
        flags = f"rem-dyna/{task} {agent_flags(settings)} {QUIET}"
        return Job(task, variant, flags, seeds, 0, reward_rate)

    for task, episodes in [("river-swim", 3), ("maze", 100)]:
        yield Job(task, AS_PRESET, f"rem-dyna/{task} {QUIET}", 30, episodes, rate_and_checkpoint)
    yield job("maze", f"{OWN_MODEL}, prioritized", "learning_rate=1")
    published = f"{AS_PUBLISHED} learning_rate=0.125"
    for variant in REPLAYS:
        yield job("river-swim", variant)
        yield job("maze", variant, "learning_rate=1")
    # core_methods.py measures the gridworld's REM and random replay.
    for variant in REPLAYS[1:]:
        yield job("continuous-gridworld", variant, published)
    for model in ("linear", "neural"):
        yield job("continuous-gridworld", f"{model}, predecessors", published, 10)
    for variant in (AS_PRESET, REPLAYS[0]):
        yield job("river-swim", f"{variant}, {EXPLORING}", "epsilon=0.1", 10)


def pilco() -> Iterator[Job]:
    yield Job("pilco/swing-up", "", "pilco/swing-up", 3, 100)


def planners() -> Iterator[Job]:
    def job(name: str, task: str, planner: str, settings: str = "") -> Job:
        flags = f"{planner_flags(task, planner)} {agent_flags(settings)}"
        return Job(name, planner, flags, 1, 30, planning)

    def file(domain: str, instance: int) -> str:
        return f"IPPC2011/{domain}/POMDP/instance{instance}.rddl"

    for planner in ("snap", "pomcp", "despot", "random"):
        yield job("SysAdmin 1", "sysadmin", planner)
    yield job("SysAdmin 3", file("SysAdmin", 3), "snap")
    yield job("Traffic 1", file("Traffic", 1), "snap")
    yield job("Crossing Traffic 1", file("CrossingTraffic", 1), "snap")
    for planner in ("snap", "pomcp"):
        yield job("SysAdmin 5", file("SysAdmin", 5), planner, "seconds=0.05")


def light_dark() -> Iterator[Job]:
    yield Job("preset", "ai-fsss", f"ai-fsss/light-dark {QUIET}", 1, 20, planning)
    for planner in ("ai-fsss", "fsss", "pft-dpw", "random"):
        flags = f"{planner_flags('light-dark', planner)} --set agent.seconds=0.02"
        yield Job("equal time", planner, flags, 1, 100, planning)


def teams() -> Iterator[Job]:
    def job(task: str, variant: str, settings: str = "") -> Job:
        flags = f"demo-marl/{task} {agent_flags(settings)} {QUIET}"
        return Job(task, variant, flags, 3, 100, scored("exact_return"))

    for task in TEAMS:
        yield job(task, "")
        yield job(task, CONTROL, "demonstrations=0")
    yield job("dec-tiger", "mmdp", "demonstrator=mmdp")


def in_context() -> Iterator[Job]:
    gap = scored("optimality_gap")
    for task, episodes, dpt_episodes in [("energy", 100, 1000), ("darkroom", 20, 100)]:
        preset = f"in-context/{task}"
        yield Job(preset, "", f"{preset} {QUIET}", 3, episodes, gap)
        yield Job(preset, UNTUNED, f"{preset} --set agent.tune=false {QUIET}", 1, episodes, gap)
        yield Job(f"dpt/{task}", "", f"dpt/{task} {QUIET}", 3, dpt_episodes, gap)


TABLES = [
    memoryless,
    future_transformer,
    hmm_q,
    semi_circle,
    sliders,
    balancing,
    spectral,
    looking,
    dyna_search,
    pilco,
    planners,
    light_dark,
    teams,
    in_context,
]

if __name__ == "__main__":
    main(__doc__, TABLES)
