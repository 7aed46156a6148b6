"""Compares the memory cores under ppo on three POPGym tasks, with a minute of one core a run.

A short run measures each core's speed, which sets the steps of the real one. The table gives the
mean return and the steps for each second of processor time.
"""

import argparse
import tempfile

from command import run

CORES = ["none", "lstm", "gru", "min-gru", "lru", "gated-lru", "transformer", "frame-stack"]
TASKS = ["RepeatFirstEasy", "CountRecallEasy", "NoisyPositionOnlyCartPoleMedium"]
SETTINGS = ["eval.every=0", "checkpoint.every=0", "agent.rollout_length=64"]
TRIAL_STEPS = 40_960


def measure(binary: str, core: str, task: str, seconds: float) -> str:
    command = [binary, "train", "--agent", "ppo", "--env", f"popgym/{task}", "--threads", "1"]
    for setting in [*SETTINGS, f"agent.memory.kind={core}"]:
        command += ["--set", setting]
    with tempfile.TemporaryDirectory() as folder:
        trial = run(*command, "--steps", TRIAL_STEPS, "--out", f"{folder}/trial", "--json")
        steps = int(TRIAL_STEPS / trial.cpu_seconds * seconds)
        real = run(*command, "--steps", steps, "--out", f"{folder}/run", "--json")
        score = run(binary, "eval", f"{folder}/run", "--episodes", 500, "--json").result
    return f"{score['mean_return']:.2f} at {steps / real.cpu_seconds / 1000:.0f}k/s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/halflight")
    parser.add_argument("--seconds", type=float, default=60)
    args = parser.parse_args()
    print(f"| Core | {' | '.join(TASKS)} |\n|---|{'---|' * len(TASKS)}")
    for core in CORES:
        cells = [measure(args.binary, core, task, args.seconds) for task in TASKS]
        print(f"| `{core}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
