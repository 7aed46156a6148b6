"""Downloads of a language model, from a stand-in for the Hugging Face hub on loopback."""

import os
import signal
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from common import ROOT, command, finish, start, wait_for

MODEL = ROOT / "tests/samples/hub/models--tiny/snapshots/main"
COMMIT, WEIGHTS = "c0ffee", "model.safetensors"
TRAIN = ["train", "--agent", "in-context", "--env", "energy", "--set", "env.args.tasks=4"]
TRAIN += ["--set", "agent.model=me/tiny", "--set", "agent.tune=false", "--set", "eval.every=0"]
TRAIN += ["--set", "agent.demonstrations=4", "--steps", 1]


class Handler(BaseHTTPRequestHandler):
    """Serves a file, unless the server has a fault in store for this method and file."""

    def log_message(self, *_):
        pass

    def reply(self, status, headers, body=b""):
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | headers).items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def do_GET(self):
        server, name = self.server, self.path.split("/")[-1]
        server.requests.append((self.command, name, self.headers))
        faults = server.faults.get((self.command, name))
        fault, whole = faults.pop(0) if faults else None, server.files[name]
        if place := server.redirect(self.path):
            return self.reply(307, {"Location": place})
        if isinstance(fault, tuple):
            return self.reply(*fault)
        if fault == "hang up":
            return None
        headers, first = {"X-Repo-Commit": COMMIT}, 0
        if "Range" in self.headers and fault != "whole":
            first = int(self.headers["Range"].removeprefix("bytes=").rstrip("-"))
            headers["Content-Range"] = f"bytes {first}-{len(whole) - 1}/{len(whole)}"
        headers["Content-Length"] = len(whole) - first
        last = first + 1000 if fault in ("cut", "stall") else None
        self.reply(206 if first else 200, headers, whole[first:last])
        if fault == "stall":
            server.closing.wait()

    do_HEAD = do_GET


class Hub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.files = {file.name: file.read_bytes() for file in MODEL.iterdir()}
        self.requests, self.faults, self.redirect = [], {}, lambda path: None
        self.address, self.closing = f"http://127.0.0.1:{self.server_port}", threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.01,)).start()

    def __exit__(self, *_):
        self.closing.set()
        self.shutdown()
        self.server_close()

    def ranges(self):
        """What each request for the weights asked for."""
        return [of["Range"] for *asked, of in self.requests if asked == ["GET", WEIGHTS]]

    def tokens(self):
        return {headers["Authorization"] for _, _, headers in self.requests}


@pytest.fixture
def hub(tmp_path, monkeypatch):
    for name in list(os.environ):
        if name.startswith(("HF_", "HUGGING", "TRANSFORMERS_")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    with Hub() as server:
        monkeypatch.setenv("HF_ENDPOINT", server.address)
        monkeypatch.setenv("HOME", str(tmp_path))
        monkeypatch.setenv("HF_HOME", str(tmp_path / "hf"))
        yield server


def assert_cached(hub, home="hf"):
    repository = Path(home, "hub/models--me--tiny")
    assert (repository / "refs/main").read_text() == COMMIT
    assert {of.name: of.read_bytes() for of in repository.glob("snapshots/*/*")} == hub.files


def test_a_download_outlasts_stalls_cuts_and_rate_limits(hub, monkeypatch):
    monkeypatch.setenv("HF_HUB_DOWNLOAD_TIMEOUT", "1")
    hub.faults["HEAD", "config.json"] = ["hang up", (503, {"Retry-After": 0})]
    hub.faults["GET", "tokenizer.json"] = [(429, {"RateLimit": '"resolvers";r=0;t=0'})]
    hub.faults["GET", WEIGHTS] = ["cut", "stall", (429, {"Retry-After": 0}), "whole"]
    command(*TRAIN)
    assert_cached(hub)
    assert hub.ranges() == [None, "bytes=1000-", "bytes=2000-", "bytes=2000-"]


def test_a_signal_ends_a_stalled_download_and_the_next_run_goes_on_from_there(hub):
    hub.faults["GET", WEIGHTS] = ["stall"]
    run = start(*TRAIN)
    wait_for(lambda: [of.stat().st_size for of in Path("hf").rglob(f"*{WEIGHTS}*")] == [1000])
    began = time.monotonic()
    run.send_signal(signal.SIGTERM)
    finish(run, 128 + signal.SIGTERM)
    assert time.monotonic() - began < 5 and not Path("checkpoints").exists()
    # The runs of a sweep share one download.
    for run in [start(*TRAIN, "--out", out) for out in "abc"]:
        finish(run)
    assert_cached(hub)
    assert hub.ranges() == [None, "bytes=1000-"]


@pytest.mark.parametrize("stored", [False, True])
def test_redirects_are_followed_and_only_the_hub_sees_the_token(hub, monkeypatch, stored):
    if stored:
        Path("hf").mkdir()
        Path("hf/token").write_text("made-up\n")
    else:
        monkeypatch.setenv("HF_TOKEN", "made-up")
    with Hub() as store:

        def redirect(path):
            if path.startswith("/me/"):
                return path.replace("/me/", "/renamed/")
            return f"{store.address}/{WEIGHTS}" if path.endswith(WEIGHTS) else None

        hub.redirect = redirect
        command(*TRAIN)
    assert_cached(hub)
    assert (hub.tokens(), store.tokens()) == ({"Bearer made-up"}, {None})


@pytest.mark.parametrize("home", ["~/there", "${HOME}/there", "$HOME/there"])
def test_variables_mean_what_they_do_in_python(hub, monkeypatch, home):
    monkeypatch.setenv("HF_HOME", home)
    monkeypatch.setenv("HF_HUB_OFFLINE", "Yes")
    assert "HF_HUB_OFFLINE is set" in command(*TRAIN, code=2) and not hub.requests
    monkeypatch.setenv("HF_HUB_OFFLINE", "false")
    command(*TRAIN)
    assert_cached(hub, "there")


def test_another_kind_of_model_is_refused_before_its_weights_are_fetched(hub):
    hub.files["config.json"] = hub.files["config.json"].replace(b"gpt2", b"llama")
    assert "not of a GPT-2 model" in command(*TRAIN, code=2)
    assert {name for _, name, _ in hub.requests} == {"config.json"}


@pytest.mark.parametrize(
    ("fault", "requests", "message"),
    [
        ((401, {}), 1, "set HF_TOKEN"),
        ((404, {}), 1, "config.json: the hub answered 404"),
        ((429, {"Retry-After": 0}), 6, "429 Too Many Requests; to do without"),
        ((307, {"Location": "config.json"}), 11, "without end"),
    ],
)
def test_a_refusal_is_named(hub, fault, requests, message):
    hub.faults["HEAD", "config.json"] = [fault] * 20
    assert message in command(*TRAIN, code=2) and len(hub.requests) == requests
