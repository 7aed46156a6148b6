"""Reinforcement learning for partially observable tasks.

Bad input raises `ValueError`, and a run that fails raises `RuntimeError`.
"""

import os
import sys

from . import _native
from ._commands import Evaluation, SolveReport, TrainReport, evaluate, solve, train
from ._policy import Policy, load
from ._tasks import TaskEnv, make, register_tasks

__version__ = _native.version()
__all__ = [
    "Evaluation",
    "Policy",
    "SolveReport",
    "TaskEnv",
    "TrainReport",
    "evaluate",
    "load",
    "make",
    "solve",
    "train",
]

# `gym:` tasks then find the packages that this Python has.
os.environ.setdefault("HALFLIGHT_PYTHON", sys.executable)
register_tasks()
