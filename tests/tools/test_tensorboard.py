"""A TensorBoard that stays open while a run is killed and resumed, and its HParams tab."""

import json
import shutil
from pathlib import Path

import pytest
from common import command
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

TRAIN = ["train", "--agent", "q-table", "--env", "t-maze", "--set", "log.every=100", "--resume"]
TRAIN += ["--set", "checkpoint.every=1000", "--set", "env.count=1", "--out", "run"]


def board():
    return EventAccumulator("run", size_guidance={"tensors": 0}).Reload()


def shown(events):
    """The time tells a lost point from the one that replaces it."""
    points = events.Reload().Tensors("time/seconds")
    return [(of.step, pytest.approx(of.tensor_proto.float_val[0], rel=1e-6)) for of in points]


def logged():
    lines = map(json.loads, Path("run/metrics.jsonl").read_text().splitlines())
    return [(line["step"], line["time/seconds"]) for line in lines]


@pytest.mark.parametrize("lost", [["latest"], ["latest", "previous"]])
def test_it_shows_one_curve(lost):
    command(*TRAIN, "--steps", 2000)
    left_open = board()
    for _ in range(2):
        # The logs are now ahead of the newest checkpoint, as a kill leaves them.
        for checkpoint in lost:
            shutil.rmtree(f"run/{checkpoint}", ignore_errors=True)
        before = logged()
        assert command(*TRAIN, "--steps", 2000)["resumed_from"] == 2000 - 1000 * len(lost)
        assert shown(left_open) == logged() != before and shown(board()) == logged()
        assert len(left_open.Tensors("config")) == 1


def test_the_hparams_tab_has_the_settings():
    command(*TRAIN, "--steps", 200, "--set", "agent.discount=0.75")
    command(*TRAIN, "--steps", 300, "--set", "agent.discount=0.75")
    (content,) = board().PluginTagToContent("hparams").values()
    found = metadata.parse_session_start_info_plugin_data(content).hparams
    assert found["agent.discount"].number_value == 0.75 and found["env.count"].number_value == 1
    assert found["env.id"].string_value == "t-maze"
    assert found["eval.sample"].WhichOneof("kind") == "bool_value"
