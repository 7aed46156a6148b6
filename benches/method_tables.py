"""The tables of the rows that core_methods.py, gap.py, umbrella.py and results.py record."""

import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path

import core_methods
import gap
import umbrella
from cells import each, figure, grouped, interval, megabytes, seconds, table, with_error
from rows import Row, load

# The better RQL-AIS column of the paper's Table 2.
MINIGRID_PAPER = {
    "doorkey-5x5": 0.923,
    "doorkey-6x6": 0.931,
    "doorkey-8x8": 0.932,
    "unlock": 0.962,
    "unlock-pickup": 0.85,
    "obstructed-maze-1dl": 0.925,
    "obstructed-maze-1dlh": 0.704,
    "key-corridor-s3r1": 0.95,
    "key-corridor-s3r2": 0.778,
    "key-corridor-s3r3": 0.62,
    "multiroom-n2-s4": 0.791,
    "multiroom-n4-s5": 0.299,
    "red-blue-doors-6x6": 0.964,
    "red-blue-doors-8x8": 0.945,
    "simple-crossing-s9n1": 0.87,
    "simple-crossing-s9n2": 0.93,
    "simple-crossing-s9n3": 0.924,
    "simple-crossing-s11n5": 0.893,
    "lava-crossing-s9n1": 0.876,
    "lava-crossing-s9n2": 0.923,
    "lava-crossing-s9n3": 0.856,
    "lava-crossing-s11n5": 0.623,
}
NEAR = 0.03


def minigrid() -> str:
    tasks = grouped([row for row in load("minigrid") if not row["variant"]], "task")
    lines, near = [], 0
    for task, paper in MINIGRID_PAPER.items():
        rows = tasks[task]
        is_near = statistics.median(row["score"] for row in rows) >= paper - NEAR
        near += is_near
        cells = [f"{rows[0]['steps'] / 1e6:.2g}M", each(rows, 3), figure(paper, 3)]
        cells += [
            "yes" if is_near else "**no**",
            "yes" * (task in core_methods.MINIGRID),
            seconds(rows),
        ]
        lines.append([f"`{task}`", *cells])
    header = ["`rql-ais/…`", "Steps", "Return of each seed", "Paper", "Matched", "Bonus", "Seconds"]
    summary = f"The median is within {NEAR} of the paper, or above it, on {near} of 22 tasks."
    return f"{summary}\n\n{table(header, lines)}"


def no_bonus() -> str:
    (row,) = (row for row in load("minigrid") if row["variant"] == core_methods.NO_BONUS)
    return (
        f"Without its bonus, `rql-ais/{row['task']}` earns {figure(row['score'], 3)} after"
        f" {row['steps'] / 1e6:.0f} million steps and {row['seconds']:.0f} seconds, with one seed."
    )


def examples() -> str:
    tasks = grouped(load("examples"), "task")
    columns = [{row["variant"]: row for row in tasks[task]} for task in core_methods.EXAMPLES]

    def cell(rows: dict[str, Row], player: str) -> str:
        row, low, high = rows[player], rows["random"]["score"], rows["rule"]["score"]
        if player in ("random", "rule"):
            return with_error(row, 3 if abs(low) < 100 else 0)
        share, error = (row["score"] - low) / (high - low), row["error"] / (high - low)
        return f"{figure(100 * share, 1)}% ± {figure(max(100 * error, 0.1), 1)}"

    names = {"random": "Return of random play", "rule": "Return of the rule"}
    names |= {core_methods.NO_MEMORY: "`ppo` without memory"} | {
        of: f"`{of}`" for of in core_methods.AGENTS
    }
    return table(
        ["", *map(str.title, core_methods.EXAMPLES)],
        ([name, *(cell(rows, player) for rows in columns)] for player, name in names.items()),
    )


def shares(is_tuned_on: bool) -> str:
    models = grouped([of for of in load("gap") if (of["task"] in gap.FILES) == is_tuned_on], "task")
    agents = list(gap.AGENTS) if is_tuned_on else ["rql-ais"]
    lines = []
    for file, rows in models.items():
        firsts = [grouped(rows, "variant")[agent][0] for agent in agents]
        cells = [with_error(row) for row in firsts]
        bounds = [figure(rows[0][key], 3) for key in ("blind", "optimal")]
        lines.append([Path(file).stem, *bounds, *cells])
    runs = grouped([row for rows in models.values() for row in rows], "variant")
    lines.append(["Seconds a run", "", "", *(seconds(runs[agent]) for agent in agents)])
    titles = ["`ppo` without memory" if of == "memoryless" else f"`{of}`" for of in agents]
    return table(["Model", "Blind", "Upper bound", *titles], lines)


def cartpole() -> str:
    keys = ["first_at_400", "highest", "last", "score", "seconds"]
    header = ["Seed", "Steps until the average is 400", "Highest average", "Last average"]
    return table(
        [*header, "Return of the last checkpoint", "Seconds"],
        ([str(row["seed"]), *(figure(row[key], 0) for key in keys)] for row in load("cartpole")),
    )


def regrets() -> str:
    lines = []
    for length, runs in sorted(
        grouped(load("umbrella"), "task").items(), key=lambda of: len(of[0])
    ):
        found = grouped(runs, "variant")
        for name in (method.name for method in umbrella.METHODS if method.name in found):
            rows = found[name]
            means = map(statistics.mean, zip(*(row["regrets"] for row in rows), strict=True))
            cells = [length.split()[0], str(len(rows)), *map(figure, means), interval(rows)]
            lines.append([name, *cells])
    lengths = [f"L = {length}" for length in umbrella.LENGTHS]
    return table(["Method", "Episodes", "Seeds", *lengths, "1 − regret"], lines)


def claim(name: str, title: str, digits: int) -> str:
    """Each variant of each task, with its seeds and their interval."""
    return table(
        ["Task", title, "Return of each seed", "Mean", "Seconds", "MB"],
        (
            [f"`{task}`", variant, each(rows, digits), interval(rows, digits)]
            + [seconds(rows), megabytes(rows)]
            for task, runs in grouped(load(name), "task").items()
            for variant, rows in grouped(runs, "variant").items()
        ),
    )


def sdvt() -> str:
    return table(
        ["Method", "Training tasks", "Held-out tasks", "Seconds", "MB"],
        (
            [name, interval(rows, 1, "training"), interval(rows, 1), seconds(rows), megabytes(rows)]
            for name, rows in grouped(load("sdvt"), "variant").items()
        ),
    )


def dyna() -> str:
    variants = grouped(load("dyna"), "variant").items()
    return table(["Method", "Reward a step"], ([name, interval(of, 4)] for name, of in variants))


def presets(name: str, digits: int) -> str:
    """The rows of results.py."""
    return table(
        ["Run", "Steps or updates", "Score of each seed", "Seconds", "MB"],
        (
            [
                f"`{task}`",
                f"{rows[0]['steps']:,}",
                each(rows, digits),
                seconds(rows),
                megabytes(rows),
            ]
            for task, rows in grouped(load(name), "task").items()
        ),
    )


PRESET_DIGITS = {
    "minigrid-controls": 3,
    "presets": 2,
    "control": 0,
    "tiger": 2,
    "offline": 0,
    "gridworld": 1,
}
TABLES: dict[str, Callable[[], str]] = {
    "minigrid": minigrid,
    "no-bonus": no_bonus,
    "examples": examples,
    "gap": partial(shares, True),
    "gap-unseen": partial(shares, False),
    "cartpole": cartpole,
    "umbrella": regrets,
    "hopper": partial(claim, "hopper", "Agent", 0),
    "borel": partial(claim, "borel", "Trials", 1),
    "sdvt": sdvt,
    "dyna": dyna,
    **{name: partial(presets, name, digits) for name, digits in PRESET_DIGITS.items()},
}
