"""A task seen as a colour picture: move a paddle under a falling ball.

From this folder: halflight train --agent ppo --env gym:catch:Catch-v0 --steps 30000
"""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

Picture = NDArray[np.uint8]
Info = dict[str, Any]

CELLS = 5
CELL_PIXELS = 6


class Catch(gym.Env[Picture, np.int64]):
    """A catch pays 1. A paddle that cannot see catches one ball in five."""

    def __init__(self) -> None:
        side = CELLS * CELL_PIXELS
        self.observation_space = gym.spaces.Box(0, 255, (side, side, 3), np.uint8)
        self.action_space = gym.spaces.Discrete(3)

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Picture, Info]:
        super().reset(seed=seed)
        self.row, self.ball, self.paddle = 0, int(self.np_random.integers(CELLS)), CELLS // 2
        return self.draw(), {}

    def step(self, action: np.int64) -> tuple[Picture, float, bool, bool, Info]:
        self.paddle = min(max(self.paddle + int(action) - 1, 0), CELLS - 1)
        self.row += 1
        landed = self.row == CELLS - 1
        return self.draw(), float(landed and self.ball == self.paddle), landed, False, {}

    def draw(self) -> Picture:
        cells = np.zeros((CELLS, CELLS, 3), np.uint8)
        cells[self.row, self.ball, 0] = cells[-1, self.paddle, 1] = 255
        return cells.repeat(CELL_PIXELS, 0).repeat(CELL_PIXELS, 1)


gym.register("Catch-v0", f"{__name__}:Catch")
