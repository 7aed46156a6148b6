"""Writes results.jsonl into the marked tables of docs/results.md, and draws docs/race.svg.

It needs matplotlib, which the tests' Python environment has.
"""

import re
import statistics
from collections.abc import Callable

import cores
import method_tables
import other_tables
from cells import each, figure, grouped, table
from command import ROOT
from matplotlib import pyplot, rcParams
from recipe import MEMORY, PARTS, PEERS, RACE, RACE_SCORE, suite
from rows import Row, load

PAGE = ROOT / "docs" / "results.md"
NEAR = 0.05
RACERS = {"": "halflight"} | {peer: peer for peer in PEERS}


def name(task: str) -> str:
    return f"`{task.removeprefix('popgym/')}`"


def costs(rows: list[Row]) -> list[str]:
    steps, seconds = (statistics.median(row[key] for row in rows) for key in ("steps", "seconds"))
    return [f"{steps / 1e6:.1f}M", f"{seconds:.0f}", str(max(row["megabytes"] for row in rows))]


def seeds_table(rows: list[Row]) -> str:
    return table(
        ["Task", "Return of each seed", "Steps", "Seconds", "MB"],
        ([name(task), each(of), *costs(of)] for task, of in grouped(rows, "task").items()),
    )


def memory() -> str:
    return seeds_table(sorted(load("memory"), key=lambda row: list(MEMORY).index(row["task"])))


def popgym() -> str:
    marks, lines, near = suite("popgym"), [], 0
    for row in load("popgym"):
        mark = marks[row["task"]]
        published = mark.get("published")
        is_near = published is not None and row["score"] >= published - NEAR
        near += is_near
        verdict = "" if published is None else "yes" if is_near else "**no**"
        score = figure(row["score"]) + (" (drawn)" if row["sampled"] else "")
        cells = [figure(mark["random"]), score, figure(published), verdict]
        lines.append([name(row["task"]), *cells, *costs([row])[:2]])
    comparable = sum("published" in mark for mark in marks.values())
    header = ["Task", "Random", "Ours", "Paper", f"Within {NEAR}, or above", "Steps", "Seconds"]
    summary = f"We are within {NEAR} of the paper, or above it, on {near} of {comparable} tasks."
    return f"{summary}\n\n{table(header, lines)}"


def parts() -> str:
    scores = {(row["task"], row["variant"]): row["score"] for row in load("parts")}
    return table(
        ["Task", *PARTS],
        (
            [name(task), *(figure(scores.get((task, of))) for of in PARTS)]
            for task in suite("quick")
        ),
    )


def long() -> str:
    order = list(suite("long-memory"))
    rows = sorted(load("long"), key=lambda row: order.index(row["task"]))
    chains = [row for row in rows if row["task"].startswith("memory-len")]
    summary = (
        f"On `memory-len` the lowest return over {len(chains)} lengths is"
        f" {figure(min(row['score'] for row in chains))}, and all those runs together take"
        f" {sum(row['seconds'] for row in chains):.0f} seconds."
    )
    return f"{summary}\n\n{seeds_table([row for row in rows if row not in chains])}"


def memory_cores() -> str:
    rows = {(row["task"], row["variant"]): row for row in load("cores")}

    def cell(row: Row) -> str:
        return f"{figure(row['score'])} at {row['steps'] / row['seconds'] / 1000:.0f}"

    return table(
        ["Core", *cores.TASKS],
        ([f"`{of}`", *(cell(rows[task, of]) for task in cores.TASKS)] for of in cores.CORES),
    )


def race() -> str:
    rows = {(row["task"], row["variant"]): row for row in load("race")}

    def cell(row: Row) -> str:
        if row["score"] >= RACE_SCORE:
            return f"{row['seconds']:.1f}"
        return f"{figure(row['score'])} after {row['seconds']:.0f}"

    return table(
        ["Task", *RACERS.values()],
        ([name(task), *(cell(rows[task, of]) for of in RACERS)] for task in RACE.values()),
    )


def draw_race() -> None:
    rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "race"})
    picture, panels = pyplot.subplots(1, len(RACE), figsize=(10, 3), sharey=True, layout="tight")
    rows = {(row["task"], row["variant"]): row for row in load("race")}
    for panel, task in zip(panels, RACE.values(), strict=True):
        for variant, label in RACERS.items():
            row = rows[task, variant]
            steps, scores = zip(*row["curve"], strict=True)
            panel.plot([row["seconds"] * of / row["steps"] for of in steps], scores, label=label)
        panel.set(title=task.removeprefix("popgym/"), xlabel="seconds of one core", xscale="log")
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("return in training")
    panels[-1].legend(frameon=False)
    picture.savefig(ROOT / "docs" / "race.svg", metadata={"Date": None, "Creator": None})


TABLES: dict[str, Callable[[], str]] = {
    "memory": memory,
    "popgym": popgym,
    "parts": parts,
    "short": lambda: seeds_table(load("short")),
    "long": long,
    "race": race,
    "cores": memory_cores,
    **method_tables.TABLES,
    **other_tables.TABLES,
}

if __name__ == "__main__":
    marked = re.compile(r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)
    PAGE.write_text(marked.sub(lambda of: f"{of[1]}{TABLES[of[2]]()}\n{of[3]}", PAGE.read_text()))
    draw_race()
