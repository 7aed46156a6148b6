"""What works before any study: GIFs, the policies that come trained, and completions."""

import subprocess

import pytest
from common import PROGRAM, ROOT, command
from PIL import Image, ImageSequence

PRETRAINED = {"rql-ais-doorkey-5x5": 0.9, "ppo-cartpole-no-velocity": 490, "rql-ais-tiger": 100}


@pytest.mark.parametrize(
    "task",
    ["minigrid/Empty-5x5", "cartpole", "cartpole-pixels", "pendulum", "gridworld", "escape-room"],
)
def test_a_gif_has_a_frame_for_each_step(task):
    command("train", "--agent", "ppo", "--env", task, "--steps", 64, "--out", "run")
    made = command("render", "run", "--out", "a.gif", "--max-frames", 8, "--sample")
    with Image.open("a.gif") as gif:
        frames = [frame.convert("RGB") for frame in ImageSequence.Iterator(gif)]
    assert len(frames) == made["frames"] == 8
    # Below the caption, which counts the steps.
    pictures = {
        of.crop((0, of.height // 5, of.width, of.height * 4 // 5)).tobytes() for of in frames
    }
    assert len(pictures) > 1


def test_a_task_without_a_picture_is_refused(tmp_path):
    command("train", "q-table/tiger", "--steps", 100, "--out", "run")
    assert "picture" in command("render", "run", "--out", "a.gif", code=2)
    assert not (tmp_path / "a.gif").exists()


@pytest.mark.parametrize("name", PRETRAINED)
def test_pretrained_policies_still_score(name):
    score = command("eval", ROOT / "checkpoints/pretrained" / name)
    assert score["mean_return"] >= PRETRAINED[name]


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_completions_know_the_flags(shell):
    assert "search-seed" in subprocess.check_output([PROGRAM, "completions", shell], text=True)
