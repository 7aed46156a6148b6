"""Lays out the Python package as its wheel would, from the library that Cargo has built."""

import os
import shutil
import sys

import pytest
from common import RELEASE, ROOT

site = RELEASE / "python-package"
shutil.rmtree(site, ignore_errors=True)
shutil.copytree(ROOT / "python/halflight", site / "halflight")
(site / "halflight/_native.abi3.so").symlink_to(RELEASE / "lib_native.so")
paths = [str(site), str(ROOT / "examples")]
sys.path[:0] = paths
os.environ["PYTHONPATH"] = os.pathsep.join(paths)
os.environ["HALFLIGHT_PYTHON"] = sys.executable


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / ".state"))
