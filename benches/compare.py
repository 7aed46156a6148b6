"""Times the bench/ presets beside their Python peers, on an otherwise idle machine.

The two sides alternate and the medians are compared. Each peer gets the better of one thread and
all cores, found in the first round. Neither side's start-up, compilation, autoencoder or warm-up
steps count, nor does our final checkpoint, which the peers do without.
"""

import argparse
import os
import statistics
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from command import run

PEERS = Path(__file__).parent / "peers"
DOORKEY = "torch_rql_ais.py MiniGrid-DoorKey-5x5-v0 --pretrain 20"
SMALL = "--batch 32 --burn-in 10 --hidden 64 --epsilon-decay 30000"


@dataclass
class Pairing:
    preset: str
    steps: int
    peer: str
    peer_command: str
    # Our steps of random play. They are left out of our count, but not out of our time.
    warm_up: int = 0
    # A task in place of the preset's.
    task: str | None = None


PAIRINGS = [
    Pairing("rql-ais-small", 22_000, "PyTorch", f"{DOORKEY} {SMALL} --steps 3000", 2_000),
    Pairing("rql-ais-paper", 3_200, "PyTorch", f"{DOORKEY} --steps 600", 2_000),
    Pairing("dqn-pixels", 500, "PyTorch", "torch_conv_dqn.py", 100),
    Pairing("gpt2-adapters", 60, "PyTorch", "torch_lora.py"),
    Pairing("ppo-repeat-previous", 200_000, "JAX", "jax_recurrent_ppo.py --steps 80000"),
    Pairing(
        "ppo-repeat-previous",
        200_000,
        "sb3-contrib",
        "sb3_recurrent_ppo.py repeat-previous-easy --steps 8192",
    ),
    Pairing(
        "ppo-repeat-previous",
        100_000,
        "sb3-contrib",
        "sb3_recurrent_ppo.py repeat-previous-easy --steps 8192",
        task="gym:popgym:popgym-RepeatPreviousEasy-v0",
    ),
    Pairing(
        "ppo-cartpole",
        40_000,
        "sb3-contrib",
        "sb3_recurrent_ppo.py cartpole-no-velocity --steps 2048",
    ),
]


def our_speed(binary: str, pairing: Pairing) -> float:
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--steps", pairing.steps, "--out", folder, "--json"]
        flags += ["--env", pairing.task] if pairing.task else []
        env = {**os.environ, "HALFLIGHT_PYTHON": sys.executable}
        report = run(binary, "train", f"bench/{pairing.preset}", *flags, env=env).result
    seconds = report["seconds"] - report["prepare_seconds"] - report["checkpoint_seconds"]
    return float((report["steps"] - pairing.warm_up) / seconds)


def peer_speed(pairing: Pairing, threads: int | None) -> float:
    script, *flags = pairing.peer_command.split()
    flags += [] if threads is None else ["--threads", str(threads)]
    # These force old, slow kernels on NumPy.
    env = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS_")}
    return float(run(sys.executable, PEERS / script, *flags, env=env).result["steps_per_second"])


def compare(binary: str, pairing: Pairing, rounds: int) -> str:
    # JAX chooses its own threads.
    options = [None] if pairing.peer == "JAX" else [1, os.cpu_count()]
    first = {threads: peer_speed(pairing, threads) for threads in options}
    threads = max(first, key=first.__getitem__)
    ours, theirs = [our_speed(binary, pairing)], [first[threads]]
    for _ in range(rounds - 1):
        theirs.append(peer_speed(pairing, threads))
        ours.append(our_speed(binary, pairing))
    us, them = statistics.median(ours), statistics.median(theirs)
    digits = 2 if us < 10 else 0
    cells = f"{us:,.{digits}f} | {pairing.peer} | {them:,.{digits}f} | {us / them:.1f}×"
    task = ", on the task in Python" if pairing.task else ""
    return f"| `bench/{pairing.preset}`{task} | {cells} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("presets", nargs="*", help="such as rql-ais-small; all by default")
    parser.add_argument("--binary", default="target/release/halflight")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    known = {pairing.preset for pairing in PAIRINGS}
    wanted = {name.removeprefix("bench/") for name in args.presets} or known
    if wanted - known:
        parser.error(f"the presets are {', '.join(sorted(known))}")
    print("| Preset | Our steps/s | Peer | Its steps/s | Ratio |\n|---|---|---|---|---|")
    for pairing in PAIRINGS:
        if pairing.preset in wanted:
            print(compare(args.binary, pairing, args.rounds), flush=True)


if __name__ == "__main__":
    main()
