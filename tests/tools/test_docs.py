"""The manual against the binary."""

import os
import re
import subprocess
import sys
from pathlib import Path

from common import RELEASE, ROOT


def test_the_reference_is_current():
    script = [sys.executable, ROOT / "scripts/reference.py", RELEASE / "halflight"]
    generated = subprocess.run(script, check=True, capture_output=True, text=True).stdout
    assert generated == (ROOT / "docs/reference.md").read_text(), "run scripts/reference.py"


def test_every_command_of_the_tutorial_runs():
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    env = os.environ | {"PATH": f"{RELEASE}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run(["bash", "-ec", "".join(blocks)], check=True, env=env)
    assert Path("study.html").exists() and Path("tiger.onnx").exists()


def test_every_link_between_pages_leads_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", of.lower()).replace(" ", "-") for of in titles]
                assert anchor in anchors, (page, file, anchor)
