"""How a failure is told to halflight. This module must import without Gymnasium."""

import json
import sys
import traceback
from collections.abc import Iterable


class Fault(Exception):
    """A failure whose message says it all. `kind` is `input`, `missing` or `run`."""

    def __init__(self, kind: str, message: str, name: str = "", near: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.fields = {"kind": kind, "message": message, "name": name, "near": list(near)}


def trace(error: BaseException) -> str:
    """The traceback of `error` from the first frame that is not the worker's own."""
    frames = error.__traceback__
    while frames is not None and frames.tb_frame.f_code.co_filename.startswith("<halflight"):
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()


def report(error: BaseException) -> bytes:
    """The body of a FAILED reply."""
    if not isinstance(error, Fault):
        error = Fault("run", f"the task raised an exception:\n{trace(error)}")
    return json.dumps(error.fields, ensure_ascii=False).encode(errors="replace")


def missing(error: ImportError) -> Fault:
    """Says what to install."""
    if not isinstance(error, ModuleNotFoundError) or not error.name:
        return Fault("missing", f"an import failed in {sys.executable}:\n{trace(error)}")
    install = f"{sys.executable} -m pip install {error.name.partition('.')[0]}"
    message = f"Python has no module `{error.name}`; install its package (usually `{install}`)"
    return Fault("missing", f"{message}, or set HALFLIGHT_PYTHON to a Python that has it")
