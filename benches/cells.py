"""The cells of the manual's tables."""

import statistics
from collections.abc import Iterable

from rows import Row

# Student's t at 97.5%, by the least degrees of freedom that each value serves.
T_QUANTILES = {
    1: 12.71,
    2: 4.3,
    3: 3.18,
    4: 2.78,
    5: 2.57,
    6: 2.45,
    7: 2.36,
    9: 2.26,
    24: 2.06,
    29: 2.05,
}


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in [header, *rows]]
    return "\n".join([lines[0], f"|---|{'--:|' * (len(header) - 1)}", *lines[1:]])


def figure(value: float | None, digits: int = 2) -> str:
    return "" if value is None else f"{value:z,.{digits}f}".replace("-", "−")


def grouped(rows: list[Row], key: str) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[key], []).append(row)
    return groups


def each(rows: list[Row], digits: int = 2, key: str = "score") -> str:
    """A figure for each seed."""
    return ", ".join(figure(row.get(key), digits) for row in rows if key in row)


def reach(values: list[float]) -> float:
    """Half the width of the 95% interval of the mean."""
    t = min(quantile for freedom, quantile in T_QUANTILES.items() if freedom < len(values))
    return float(t * statistics.stdev(values) / len(values) ** 0.5)


def mean(rows: list[Row], digits: int = 2, key: str = "score") -> str:
    return figure(statistics.mean(row[key] for row in rows), digits)


def interval(rows: list[Row], digits: int = 2, key: str = "score") -> str:
    """The mean over seeds, with its 95% interval."""
    return f"{mean(rows, digits, key)} ± {figure(reach([row[key] for row in rows]), digits)}"


def with_error(row: Row, digits: int = 1) -> str:
    """The score of one run, with its standard error over episodes."""
    return f"{figure(row['score'], digits)} ± {figure(row['error'], digits)}"


def seconds(rows: list[Row]) -> str:
    median = statistics.median(row["seconds"] for row in rows)
    return f"{median:.0f}" if median >= 1 else "under 1"


def megabytes(rows: list[Row]) -> str:
    return str(max(row.get("megabytes", 0) for row in rows) or "")
