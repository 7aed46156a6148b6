"""The measured rows in results.jsonl, from which tables.py writes the manual's tables."""

import fcntl
import json
from pathlib import Path
from typing import Any

Row = dict[str, Any]

PATH = Path(__file__).with_name("results.jsonl")
# Settings are tuned on lower seeds than those that are reported.
FIRST_SEED = 101
KEY = ("table", "task", "variant", "seed")


def load(table: str) -> list[Row]:
    rows = map(json.loads, PATH.read_text().splitlines())
    return [row for row in rows if row["table"] == table]


def record(row: Row) -> None:
    """Stores `row` in place of any earlier measurement of the same run.

    A row with a `version` was carried over from that release. It goes once its run has been
    measured again, with any seed.
    """

    def is_superseded(old: Row) -> bool:
        is_same_run = all(old[key] == row[key] for key in KEY if key != "seed")
        return is_same_run and "version" in old and "version" not in row

    with PATH.open("a+") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        file.seek(0)
        kept = (old for old in map(json.loads, file) if not is_superseded(old))
        rows = {tuple(old[key] for key in KEY): old for old in kept}
        rows[tuple(row[key] for key in KEY)] = row
        file.truncate(0)
        file.writelines(json.dumps(rows[key]) + "\n" for key in sorted(rows))
    print({key: value for key, value in row.items() if key not in ("curve", "command")}, flush=True)
