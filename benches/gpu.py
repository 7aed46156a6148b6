"""Checks a GPU against the CPU, and then times both beside PyTorch.

    python3 benches/gpu.py --device cuda

It builds halflight with that device, unless --binary names a build. PyTorch is timed if this Python
has it and it sees a GPU; one of its rows also needs the package `minigrid`. Compiling kernels,
filling the replay buffer and training the autoencoder are left out of the times.
"""

import argparse
import importlib.util
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
from array import array
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from command import run

ROOT = Path(__file__).resolve().parent.parent
TOLERANCE = 1e-3
LINES = 10


@dataclass
class Case:
    preset: str
    # The timed steps on the device and on the CPU. The first three tenths only warm up.
    steps: int
    cpu_steps: int
    # Settings for a run of one update.
    one_update: str
    peer: str
    needs: str = "torch"


CASES = [
    Case(
        "bench/rql-ais-paper",
        10_000,
        8_000,
        "steps=2010 agent.autoencoder.updates=20",
        "torch_rql_ais.py MiniGrid-DoorKey-5x5-v0 --pretrain 20 --steps 3000",
        needs="minigrid",
    ),
    Case("bench/dqn-pixels", 1_000, 500, "steps=101", "torch_conv_dqn.py --steps 1000"),
    Case(
        "bench/ppo-large",
        30 * 52_224,
        3 * 52_224,
        "steps=3264 env.count=64 agent.epochs=1 agent.minibatches=1",
        "torch_recurrent_ppo.py",
    ),
]


def train(binary: str, case: Case, device: str, settings: str, out: str) -> dict[str, Any]:
    flags = [word for setting in settings.split() for word in ("--set", setting)]
    command = [binary, "train", case.preset, "--device", device, *flags, "--out", out, "--json"]
    return run(*command).result


def gradients(binary: str, case: Case, device: str) -> list[float]:
    """Adam's first moments after one update, which are its gradients times a constant."""
    with tempfile.TemporaryDirectory() as out:
        train(binary, case, device, case.one_update, out)
        stored = Path(out, "latest", "training.safetensors").read_bytes()
    start = 8 + int.from_bytes(stored[:8], "little")
    found = array("f")
    for name, entry in sorted(json.loads(stored[8:start]).items()):
        if name.startswith("adam.") and name.endswith(".m"):
            first, last = entry["data_offsets"]
            found.frombytes(stored[start + first : start + last])
    return found.tolist()


def disagreement(binary: str, case: Case, device: str) -> float:
    expected, found = (gradients(binary, case, on) for on in ("cpu", device))
    return math.dist(expected, found) / math.hypot(*expected)


def speed(binary: str, case: Case, device: str) -> tuple[float, dict[str, Any]]:
    steps = case.cpu_steps if device == "cpu" else case.steps
    # A line must fall between two of PPO's rollouts.
    every = 52_224 if case.preset == "bench/ppo-large" else steps // LINES
    with tempfile.TemporaryDirectory() as out:
        report = train(binary, case, device, f"steps={steps} log.every={every}", out)
        lines = list(map(json.loads, Path(out, "metrics.jsonl").read_text().splitlines()))
    first, *_, last = (line for line in lines if line["step"] >= 0.3 * steps)
    return (last["step"] - first["step"]) / (last["time/seconds"] - first["time/seconds"]), report


def torch_device() -> str | None:
    if not importlib.util.find_spec("torch"):
        return None
    ask = "import torch; print(torch.accelerator.current_accelerator(True) or '')"
    return subprocess.check_output([sys.executable, "-c", ask], text=True).strip() or None


def peer_speed(case: Case, device: str) -> float:
    script, *flags = case.peer.split()
    path = ROOT / "benches" / "peers" / script
    return float(run(sys.executable, path, *flags, "--device", device).result["steps_per_second"])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--device", nargs="+", choices=["wgpu", "cuda"], default=["wgpu"])
    parser.add_argument("--binary")
    parser.add_argument("--rounds", type=int, default=3, help="runs that each median is over")
    args = parser.parse_args()
    binary = args.binary
    if not binary:
        build = ["cargo", "build", "--release", "--locked", "--features", ",".join(args.device)]
        subprocess.run(build, cwd=ROOT, check=True)
        binary = str(ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release" / "halflight")

    errors = {(c.preset, on): disagreement(binary, c, on) for c in CASES for on in args.device}
    for (preset, device), error in errors.items():
        if not error <= TOLERANCE:
            raise SystemExit(f"{preset}: the gradients on {device} are {error:.1e} from the CPU's")

    peer, adapters, rows = torch_device(), {}, []
    for case in CASES:
        cells = [f"`{case.preset}`"]
        for device in [*args.device, "cpu"]:
            runs = [speed(binary, case, device) for _ in range(args.rounds)]
            cells.append(f"{statistics.median(found for found, _ in runs):,.0f}")
            adapters[device] = runs[0][1].get("adapter", f"{os.cpu_count()} cores")
        if peer and importlib.util.find_spec(case.needs):
            speeds = [peer_speed(case, peer) for _ in range(args.rounds)]
            cells.append(f"{statistics.median(speeds):,.0f}")
        else:
            cells.append(f"needs `{case.needs}`" if peer else "not found on a GPU")
        rows.append([*cells, f"{max(errors[case.preset, on] for on in args.device):.0e}"])

    header = ["Steps a second", *(f"`{on}`" for on in adapters), "PyTorch", "Gradient's error"]
    print("; ".join(f"`{device}`: {adapter}" for device, adapter in adapters.items()), end="\n\n")
    print(f"| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}")
    for cells in rows:
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
