"""The manual against the binary."""

import csv
import os
import re
import subprocess
import sys
from pathlib import Path

from common import RELEASE, ROOT, command
from PIL import Image


def test_the_reference_is_current():
    script = [sys.executable, ROOT / "scripts/reference.py", RELEASE / "halflight"]
    generated = subprocess.run(script, check=True, capture_output=True, text=True).stdout
    # A new agent joins the page when it is next generated. All else must be there, and current.
    written = (ROOT / "docs/reference.md").read_text()
    commands, agents = generated.split("## Agents\n")
    sections = [of for of in re.split(r"(?=\n### )", agents) if of.split("\n\n")[0] in written]
    assert written == f"{commands}## Agents\n{''.join(sections)}", "run scripts/reference.py"


def test_every_agent_has_a_preset_and_a_page():
    titles = "".join(of.read_text().split("\n")[0] for of in (ROOT / "docs/methods").iterdir())
    for agent in command("list", "agents")["agents"]:
        assert f"`{agent['name']}`" in titles
        assert list((ROOT / "configs" / agent["name"]).glob("*.toml")), agent


def run_commands_of(page):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    env = os.environ | {"PATH": f"{RELEASE}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run(["bash", "-ec", "".join(blocks)], check=True, env=env)


def test_every_command_of_the_tutorial_runs():
    run_commands_of("tutorial.md")
    assert Path("study.html").exists() and Path("tiger.onnx").exists()


def test_the_tasks_of_the_guide_are_learnt():
    run_commands_of("own-task.md")
    assert command("eval", "machine", "--episodes", 1000)["share_covered"] > 0.8
    assert command("eval", "recall")["mean_return"] == 1


def test_the_guide_from_stable_baselines3_runs():
    page = (ROOT / "docs/from-stable-baselines3.md").read_text()
    # Short runs, and few of them.
    page = re.sub(r"(steps ?=? ?)\d{5,}", r"\g<1>2000", page)
    page = re.sub(r"--trials \d+", "--trials 2 --confirm 1 --seeds 1", page)
    Path("examples").symlink_to(ROOT / "examples")
    env = os.environ | {"PATH": f"{RELEASE}{os.pathsep}{os.environ['PATH']}"}
    for language, block in re.findall(r"```(sh|python)\n(.*?)```", page, re.DOTALL):
        program = ["bash", "-ec"] if language == "sh" else [sys.executable, "-c"]
        subprocess.run([*program, block], check=True, env=env)
    episodes = list(csv.DictReader(Path("episodes.csv").read_text().splitlines()))
    # A day earns 300, a service 900 less and a breakdown 3,300 less.
    losses = [30_000 - float(of["return"]) - 3300 * float(of["breakdowns"]) for of in episodes]
    assert len(losses) == 100 and all(loss >= 0 and loss % 900 == 0 for loss in losses)
    runs = list(csv.DictReader(Path("breakdowns.csv").read_text().splitlines()))
    assert [(of["task"], of["state"]) for of in runs] == [("plant", "finished")] * 5
    assert Image.open("plant.gif").n_frames > 1 and "Rule" in Path("plant.html").read_text()


def test_every_link_between_pages_leads_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", of.lower()).replace(" ", "-") for of in titles]
                assert anchor in anchors, (page, file, anchor)
