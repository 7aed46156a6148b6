"""The tables of the rows that other_methods.py records, beside the papers' figures."""

from collections.abc import Callable
from functools import partial

import other_methods as runs
from cells import each, figure, grouped, interval, mean, megabytes, seconds, table, with_error
from method_tables import presets
from rows import Row, load

# The return and the looks of each of `runs.LOOKERS`.
LOOKING_PAPER = {
    "chain": ["0.69 / 0.78", "0.79 / 0", "0.80 / 0"],
    "regret": ["0.36 / 0.55", "0.85 / 0.83", "0.82 / 0.25"],
    "frozen-lake-deterministic": ["0.02 / 0.51", "1.00 / 0", "1.00 / 0"],
    "frozen-lake": ["0.01", "0.56", "0.42"],
    "frozen-lake-slippery": ["0.01 / 0.61", "0.02 / 0.35", "0.01 / 2.79"],
}
LOOKER_TITLES = ["`amrl-q`", "`bam-qmdp`", "With `agent.sweep`"]
PLANNERS_PAPER = {
    "SysAdmin 1": {"snap": "343", "pomcp": "301", "despot": "337", "random": "209"},
    "SysAdmin 3": {"snap": "476"},
    "SysAdmin 5": {"snap": "576", "pomcp": "485"},
    "Traffic 1": {"snap": "−14.7"},
    "Crossing Traffic 1": {"snap": "−10"},
}
# The optimum, and the paper's figures for its method and its control.
TEAMS_MARKS = {
    ("box-pushing", ""): ["98.59", "99.86, 18.32"],
    ("box-pushing-10", ""): ["223.74", "226.40, 54.79"],
    ("mars", ""): ["10.18", "10.25, 7.14"],
    ("dec-tiger", ""): ["4.80", "4.31, −8"],
    ("dec-tiger", "mmdp"): ["4.80", "−58.63"],
}
IN_CONTEXT_PAPER = {
    ("in-context/energy", ""): "3%",
    ("in-context/energy", runs.UNTUNED): "15.9%",
    ("dpt/energy", ""): "7%",
    ("in-context/darkroom", ""): "5%",
    ("in-context/darkroom", runs.UNTUNED): "",
    ("dpt/darkroom", ""): "",
}
COSTS = ["Seconds", "MB"]


def by_run(name: str) -> dict[tuple[str, str], list[Row]]:
    """The seeds of each task and variant."""
    return {
        (task, variant): rows
        for task, of in grouped(load(name), "task").items()
        for variant, rows in grouped(of, "variant").items()
    }


def steps(rows: list[Row]) -> str:
    return f"{rows[0]['steps']:,}"


def costs(rows: list[Row]) -> list[str]:
    return [seconds(rows) if "seconds" in rows[0] else "", megabytes(rows)]


def dated(label: str, rows: list[Row]) -> str:
    """Names the release that a row was carried over from."""
    return f"{label} ({rows[0]['version']})" if "version" in rows[0] else label


def memoryless() -> str:
    found = by_run("memoryless")

    def line(preset: str) -> list[str]:
        rows = found[preset, ""]
        return [dated(f"`{preset}`", rows), each(rows, 2 if abs(rows[0]["score"]) < 10 else 0)]

    return table(["Preset without its memory", "Return of each seed"], map(line, runs.MEMORYLESS))


def sentence(name: str, wording: str, digits: int) -> str:
    """A table of one run, as a sentence."""
    rows = load(name)
    spent, peak = costs(rows)
    run = dated(f"`{rows[0]['task']}`", rows)
    scores = each(rows, digits)
    return wording.format(run=run, scores=scores, steps=steps(rows), seconds=spent, megabytes=peak)


def sliders() -> str:
    found = by_run("sliders")
    return table(
        ["Method", "Training tasks", "Held-out tasks", *COSTS],
        (
            [name, each(rows, 1, "training"), each(rows, 1), *costs(rows)]
            for name in runs.SLIDERS
            for rows in [found["sliders", name]]
        ),
    )


def balancing() -> str:
    found = sorted(grouped(load("balancing"), "task").items(), key=lambda of: "pixels" in of[0])
    return table(
        ["Preset", "Steps", "Return of each seed", "Highest average", "Last average", *COSTS],
        (
            [dated(f"`{preset}`", rows), steps(rows)]
            + [each(rows, 0, key) for key in ("score", "highest", "last")]
            + costs(rows)
            for preset, rows in found
        ),
    )


def looking() -> str:
    found = by_run("looking")
    lines = []
    for task in runs.LOOKING_TASKS:
        columns = [found[task, variant] for variant in runs.LOOKERS]
        cells = [
            f"{mean(rows, 2, 'training')} / {mean(rows, 2, 'looks')} ({paper})"
            for rows, paper in zip(columns, LOOKING_PAPER[task], strict=True)
        ]
        lines.append([f"`{task}`", steps(columns[0]), *cells])
    return table(["`bam-qmdp/…`", "Steps", *LOOKER_TITLES], lines)


def looking_checkpoints() -> str:
    found = by_run("looking")
    return table(
        ["`bam-qmdp/…`", *LOOKER_TITLES],
        (
            [f"`{task}`", *(interval(found[task, variant]) for variant in runs.LOOKERS)]
            for task in runs.LOOKING_TASKS
        ),
    )


def dyna_search() -> str:
    found = by_run("dyna-search")
    digits = {"river-swim": 3, "continuous-gridworld": 3, "maze": 2}
    variants = [runs.AS_PRESET, f"{runs.OWN_MODEL}, prioritized", *runs.REPLAYS]
    variants += ["linear, predecessors", "neural, predecessors"]
    variants += [f"{of}, {runs.EXPLORING}" for of in (runs.AS_PRESET, runs.REPLAYS[0])]
    lines = []
    for variant in variants:
        columns = {task: found.get((task, variant), []) for task in digits}
        cells = [interval(rows, digits[task]) if rows else "" for task, rows in columns.items()]
        words = {runs.OWN_MODEL: runs.OWN_MODEL, runs.EXPLORING: "with `agent.epsilon=0.1`"}
        label = ", ".join(words.get(word, f"`{word}`") for word in variant.split(", "))
        lines.append([label, str(max(map(len, columns.values()))), *cells])
    return table(["`agent.model`, `agent.search`", "Seeds", *(f"`{of}`" for of in digits)], lines)


def dyna_checkpoints() -> str:
    found = by_run("dyna-search")
    river, maze = (found[task, runs.AS_PRESET] for task in ("river-swim", "maze"))
    earned, taken = interval(river, 0, "return"), interval(maze, 1, "length")
    return table(
        ["`rem-dyna/…`", "Steps", "Last checkpoint", *COSTS],
        [
            ["`river-swim`", steps(river), f"a return of {earned}, over 3 episodes", *costs(river)],
            ["`maze`", steps(maze), f"{taken} steps an episode, over 100", *costs(maze)],
        ],
    )


def planners() -> str:
    found, names = by_run("planners"), list(PLANNERS_PAPER["SysAdmin 1"])
    lines = []
    for task, paper in PLANNERS_PAPER.items():
        cells = {name: f"{with_error(found[task, name][0])} ({of})" for name, of in paper.items()}
        snap = found[task, "snap"]
        lines.append([dated(task, snap), *(cells.get(name, "") for name in names), seconds(snap)])
    return table(["Task", *(f"`{name}`" for name in names), "Seconds of `snap`"], lines)


def light_dark() -> str:
    found = by_run("light-dark")
    (preset,) = found.pop(("preset", "ai-fsss"))
    lines = ([dated(f"`{name}`", rows), with_error(rows[0])] for (_, name), rows in found.items())
    summary = f"`ai-fsss/light-dark` earns {with_error(preset)} over 20 episodes."
    return f"{summary}\n\n{table(['Planner, at 20 ms a step', 'Return over 100 episodes'], lines)}"


def teams() -> str:
    found = by_run("teams")
    lines = []
    for (task, variant), marks in TEAMS_MARKS.items():
        rows = found[task, variant]
        label = f"the same, `--set agent.demonstrator={variant}`" if variant else f"`{task}`"
        control = "" if variant else each(found[task, runs.CONTROL])
        lines.append([label, steps(rows), each(rows), control, *marks, *costs(rows)])
    header = ["`demo-marl/…`", "Steps", "Value of each seed", "Control", "Optimum"]
    return table([*header, "Paper, and its control", *COSTS], lines)


def in_context() -> str:
    found = by_run("in-context")
    lines = []
    for (preset, variant), paper in IN_CONTEXT_PAPER.items():
        rows = found[preset, variant]
        label = "the same, `--set agent.tune=false`" if variant else f"`{preset}`"
        digits = 1 if preset.endswith("energy") else 0
        gaps = ", ".join(f"{figure(100 * row['score'], digits)}%" for row in rows)
        lines.append([dated(label, rows), steps(rows), gaps, paper, *costs(rows)])
    return table(["Policy", "Updates", "Gap of each seed", "Paper", *COSTS], lines)


SENTENCES = {
    "future-transformer": (
        "With `agent.future.encoder=transformer`, one seed of {run} earns {scores}"
        " over 200 episodes.",
        0,
    ),
    "hmm-q": (
        "The ten seeds of {run} earn {scores} a step, over 50 episodes."
        " A run of {steps} steps takes {megabytes} MB.",
        2,
    ),
    "semi-circle": (
        "The seeds of {run} earn {scores}, in {seconds} seconds and {megabytes} MB.",
        1,
    ),
    "pilco": ("The seeds of {run} earn {scores} over 100 episodes.", 1),
}
TABLES: dict[str, Callable[[], str]] = {
    "memoryless": memoryless,
    "sliders": sliders,
    "balancing": balancing,
    "spectral": partial(presets, "spectral", 2),
    "looking": looking,
    "looking-checkpoints": looking_checkpoints,
    "dyna-search": dyna_search,
    "dyna-checkpoints": dyna_checkpoints,
    "planners": planners,
    "light-dark": light_dark,
    "teams": teams,
    "in-context": in_context,
    **{name: partial(sentence, name, *wording) for name, wording in SENTENCES.items()},
}
