"""Running the programs that the benchmarks time."""

import json
import os
import subprocess
from dataclasses import dataclass
from typing import Any


@dataclass
class Finished:
    """The JSON that a program printed last, and what the program cost."""

    result: dict[str, Any]
    cpu_seconds: float
    megabytes: float


def run(*command: object, env: dict[str, str] | None = None) -> Finished:
    """Runs a program to its end. Its standard error passes through."""
    words = [str(word) for word in command]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=env) as process:
        assert process.stdout is not None
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        raise SystemExit(f"failed: {' '.join(words)}")
    result = json.loads(printed.splitlines()[-1])
    return Finished(result, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
