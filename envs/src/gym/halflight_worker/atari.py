"""Quick seeded resets for the Arcade Learning Environment.

ALE takes a new seed only by loading the game again, which can take longer than a whole episode.
All that the seed changes in a newly loaded game is one Mersenne Twister. So we keep a snapshot of
that game, and restore it with the generator of the new seed. The episodes are the same.

The layout of a snapshot is not documented. It is trusted only once real loads with two seeds have
given the same snapshot but for the generator. Until then, every reset loads the game.
"""

from __future__ import annotations

import collections
import struct
from typing import Any, NamedTuple

import numpy as np

LENGTH = struct.Struct("<I")
# Where a snapshot gives the length of the emulator's state, which ends with the generator.
STATE_LENGTH_AT = 24


class Template(NamedTuple):
    """A snapshot without its generator, and without the lengths that depend on that."""

    head: bytes
    state: bytes
    tail: bytes

    def seeded(self, seed: int) -> bytes:
        return self.head + with_length(self.state + generator(seed)) + self.tail


# For each template, the seeds whose real loads gave it, in any copy of the task.
WITNESSES: dict[Template, set[int]] = collections.defaultdict(set)


def with_length(data: bytes) -> bytes:
    return LENGTH.pack(len(data)) + data


def generator(seed: int) -> bytes:
    """A newly seeded `std::mt19937`, as C++ prints it."""
    state: Any = np.random.RandomState(seed % 2**32).get_state()
    return with_length(" ".join(map(str, [*state[1].tolist(), state[2]])).encode())


def template_of(snapshot: bytes, seed: int) -> Template | None:
    before, _, tail = snapshot.rpartition(generator(seed))
    template = Template(before[:STATE_LENGTH_AT], before[STATE_LENGTH_AT + LENGTH.size :], tail)
    return template if template.seeded(seed) == snapshot else None


def speed_up_resets(task: Any) -> None:
    """Replaces `load_game` in a task of `ale_py`, and leaves any other task alone."""
    load_game = getattr(type(task), "load_game", None)
    if getattr(load_game, "__module__", None) != "ale_py.env":
        return
    load, loaded = task.load_game, dict[Any, tuple[Template, Any]]()

    def load_or_restore() -> None:
        game = tuple(
            getattr(task, name, None) for name in ("_game", "_game_mode", "_game_difficulty")
        )
        seed = task.ale.getInt("random_seed")
        # ALE takes -1 to mean the time of day.
        if game in loaded and len(WITNESSES[loaded[game][0]]) > 1 and seed != -1:
            template, kind = loaded[game]
            snapshot = kind.__new__(kind)
            snapshot.__setstate__(template.seeded(seed))
            task.ale.restoreState(snapshot)
            return
        load()
        loaded.clear()
        snapshot = task.ale.cloneState(include_rng=True)
        data = snapshot.__getstate__()
        if isinstance(data, bytes) and (found := template_of(data, seed)):
            WITNESSES[found].add(seed)
            loaded[game] = found, type(snapshot)

    task.load_game = load_or_restore
