"""Keeps a search's Optuna study. Each line of input is a call, and gets one line of JSON in reply.

halflight runs the trials. The argument marks the replies, because Python may print too.
"""

import json
import os
import signal
import sys
import warnings
from typing import Any

STORAGE, NAME = "sqlite:///optuna.db", "halflight"
# The first release whose API is the one used here.
OLDEST_OPTUNA = 3
# Complete trials before any is pruned.
STARTUP_TRIALS = 4

Message = dict[str, Any]


class Refusal(Exception):
    """Bad input, whose message says it all."""


class Study:
    def __init__(self, optuna: Any, order: Message) -> None:
        self.optuna, self.order, self.states = optuna, order, optuna.trial.TrialState
        self.storage = optuna.storages.RDBStorage(STORAGE)
        self.study = self.load()
        stored = self.study.user_attrs.get("search", order["search"])
        for part, now in order["search"].items():
            if stored.get(part) != now:
                raise Refusal(f"it holds a search with another {part}:\n{stored.get(part)}")
        if (goal := self.study.user_attrs.get("goal")) != order["goal"]:
            # A misspelt metric shows only when the first trial ends, and may then be corrected.
            if self.study.get_trials(False, [self.states.COMPLETE]):
                raise Refusal(f"it holds a search with another goal: {json.dumps(goal)}")
            optuna.delete_study(study_name=NAME, storage=self.storage)
            self.study = self.load()
            self.study.set_user_attr("search", order["search"])
            self.study.set_user_attr("goal", order["goal"])
        if not self.study.get_trials(False):
            self.study.enqueue_trial(order["first"])

    def load(self) -> Any:
        pruners, warmup = self.optuna.pruners, self.order["warmup"]
        prunes = self.order["pruner"] == "median"
        return self.optuna.create_study(
            storage=self.storage,
            study_name=NAME,
            direction="minimize" if self.order["goal"]["minimize"] else "maximize",
            pruner=pruners.MedianPruner(STARTUP_TRIALS, warmup) if prunes else pruners.NopPruner(),
            load_if_exists=True,
        )

    def trial(self, number: int) -> Any:
        study = self.storage.get_study_id_from_name(NAME)
        found = self.storage.get_trial_id_from_study_id_trial_number(study, number)
        return self.optuna.trial.Trial(self.study, found)

    def trials(self) -> list[Message]:
        """Every trial that has been asked for."""
        return [
            {
                "number": of.number,
                "state": of.state.name,
                "point": of.params,
                "score": of.value,
                "error": of.user_attrs.get("error"),
            }
            for of in self.study.get_trials(False)
            if of.state != self.states.WAITING
        ]

    def suggest(self, number: int, seed: int, new: bool) -> Message:
        """The parameters of a `new` trial, or of one that was cut short."""
        # A sampler's generator is not stored, so each trial seeds its own.
        samplers = self.optuna.samplers
        self.study.sampler = (
            samplers.TPESampler(seed=seed, multivariate=True, constant_liar=True)
            if self.order["sampler"] == "tpe"
            else samplers.RandomSampler(seed)
        )
        trial = self.study.ask() if new else self.trial(number)
        if trial.number != number:
            raise Refusal("another program is adding trials to its study")
        for key, kind, values in self.order["space"]:
            if kind == "list":
                trial.suggest_categorical(key, values)
            elif kind == "int":
                trial.suggest_int(key, *values)
            else:
                trial.suggest_float(key, *values, log=kind == "log")
        return dict(trial.params)

    def report(self, number: int, step: int, value: float) -> bool:
        """Whether the trial is pruned at this evaluation."""
        trial = self.trial(number)
        # A resumed trial repeats its reports, and Optuna keeps the first of each.
        trial.report(value, step)
        if pruned := bool(trial.should_prune()):
            self.study.tell(number, state=self.states.PRUNED)
        return pruned

    def complete(self, number: int, value: float) -> None:
        self.study.tell(number, value)

    def fail(self, number: int, cause: str) -> None:
        self.trial(number).set_user_attr("error", cause)
        self.study.tell(number, state=self.states.FAIL)


def import_optuna() -> Any:
    import optuna

    if int(optuna.__version__.partition(".")[0]) < OLDEST_OPTUNA:
        raise ImportError(f"its version is {optuna.__version__}")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    return optuna


def main() -> None:
    # halflight handles these, and this script ends when its input does.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    warnings.simplefilter("ignore")

    def reply(**message: Any) -> None:
        print(sys.argv[1] + json.dumps(message), flush=True)

    try:
        optuna = import_optuna()
    except ImportError as error:
        return reply(missing=f"{sys.executable} cannot import Optuna 3 or later: {error}")
    reply(ok=None)
    study = None
    for line in sys.stdin.buffer:
        try:
            method, arguments = json.loads(line)
            if method == "open":
                os.chdir(arguments["folder"])
                study = Study(optuna, arguments)
                reply(ok=None)
            else:
                reply(ok=getattr(study, method)(**arguments))
        except BrokenPipeError:
            return None
        except Refusal as refusal:
            reply(refused=str(refusal))
        except Exception as error:
            cause = error.__cause__ or error
            reply(failed=f"{type(cause).__name__}: {cause}")


if __name__ == "__main__":
    main()
