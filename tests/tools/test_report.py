"""Reports: their statistics against SciPy, and their page in Chromium."""

import csv
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from common import command, notices
from scipy import stats

HOSTILE = "<script>document.title='ran'<img src=x>"
MEASURE = """<!doctype html><pre></pre><script>
function measure(frame) {
  const page = frame.contentDocument;
  const drawn = [...page.querySelectorAll("svg")].map(svg => svg.getBoundingClientRect());
  document.querySelector("pre").textContent = JSON.stringify({
    title: page.title, text: page.body.textContent, width: page.documentElement.scrollWidth,
    active: page.querySelectorAll("script, img").length,
    plots: drawn.map(box => [box.width, box.height]),
    curves: [...page.querySelectorAll("path, polyline")].map(line => line.getBBox().width),
  });
}
</script><iframe src="report.html" width=WIDTH height=800 onload="measure(this)"></iframe>"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    grids = ["--grid", "env.id=tiger,hallway", "--grid", "agent.kind=q-table,dqn"]
    command("sweep", *grids, "--steps", 2000, "--seeds", 8, "--out", folder)
    return folder


def last_scores(study, task, agent):
    """Read from the logs, and not from the report."""
    logs = sorted(study.glob(f"*{task}*{agent}*/metrics.jsonl"))
    lines = [[json.loads(line) for line in log.read_text().splitlines()] for log in logs]
    assert len(lines) == 8
    return np.array(
        [[at for at in run if "train/return" in at][-1]["train/return"] for run in lines]
    )


def check(estimate, samples, statistic):
    theirs = stats.bootstrap(
        samples, statistic, method="percentile", n_resamples=3000, vectorized=False, rng=0
    )
    low, high = theirs.confidence_interval
    assert estimate["value"] == pytest.approx(statistic(*samples), rel=1e-9, abs=1e-12)
    # Both are random: our ends must be near the 2.5% and 97.5% points of their draws.
    draws, tiny = theirs.bootstrap_distribution, 1e-9 * (1 + high - low)
    for end, share in (("low", 0.025), ("high", 0.975)):
        least, most = np.quantile(draws, [share - 0.015, share + 0.015])
        assert least - tiny <= estimate[end] <= most + tiny


def iqm(*strata):
    return stats.trim_mean(np.concatenate(strata), 0.25)


def improvement(*strata):
    half = len(strata) // 2
    pairs = zip(strata[:half], strata[half:], strict=True)
    wins = [stats.mannwhitneyu(a, b, method="asymptotic").statistic for a, b in pairs]
    return np.mean(wins) / 64


def test_the_statistics_agree_with_scipy(study):
    report, scaled = command("report", study, "--metric", "train/return"), {}
    assert len(report["tasks"]) == 2
    for task in report["tasks"]:
        scores = {of["method"]: last_scores(study, task["task"], of["method"])
                  for of in task["methods"]}  # fmt: skip
        low, high = np.min(list(scores.values())), np.max(list(scores.values()))
        for method in task["methods"]:
            own = scores[method["method"]]
            check(method["iqm"], [own], iqm)
            scaled.setdefault(method["method"], []).append((own - low) / (high - low))
        check(task["improvement"][0][1], list(scores.values()), improvement)
    first, second = report["overall"]["methods"]
    for method in (first, second):
        check(method["iqm"], scaled[method["method"]], iqm)
    strata = scaled[first["method"]] + scaled[second["method"]]
    check(report["overall"]["improvement"][0][1], strata, improvement)


def test_a_task_with_a_model_has_its_optimum(study):
    (tiger,) = [task for task in command("report", study)["tasks"] if task["task"] == "tiger"]
    assert tiger["blind_value"] == pytest.approx(-20, abs=0.01)
    assert tiger["optimal_lower"] <= 19.3714 <= tiger["optimal_upper"]


def test_identical_runs_count_once():
    run = ["--agent", "q-table", "--env", "t-maze", "--steps", 2000, "--threads", 1]
    command("sweep", *run, "--seeds", 3, "--out", "s")
    alone = command("report", "s")
    shutil.copytree("s", "copy")
    command("train", *run, "--seed", 1, "--out", "again")
    command("train", *run, "--seed", 2, "--set", "log.every=700", "--out", "logged-less")
    report = command("report", "s", "copy", "again", "logged-less")
    assert report["tasks"] == alone["tasks"] and alone["tasks"][0]["methods"][0]["runs"] == 3
    assert [(of["state"], of["note"]) for of in report["runs"][3:]] == [
        ("duplicate", f"it repeats s/seed={seed}") for seed in (0, 1, 2, 1, 2)
    ]
    # A task that ignores its seed gives other results each time.
    log = Path("again/metrics.jsonl")
    log.write_text(re.sub('"eval/return":[^,]*', '"eval/return":0.125', log.read_text()))
    report, said = notices("report", "s", "again")
    assert report["tasks"][0]["methods"][0]["runs"] == 4 and "seed of s/seed=1" in said


def test_one_run_gives_no_interval(study):
    runs = [*study.glob("*seed=0"), *study.glob("*tiger*dqn*seed=[12]")]
    report = command("report", *runs, "--out", "r.md", "--out", "r.html")
    for ranking in [*report["tasks"], report["overall"]]:
        for method in ranking["methods"]:
            has_several = (ranking.get("task"), method["method"]) == ("tiger", "dqn")
            assert (method["iqm"]["low"] is not None) == has_several
        chance = ranking["improvement"][0][1]
        assert 0 <= chance["value"] <= 1 and chance["low"] is chance["high"] is None
    assert len(re.findall(r"\d to -?\d", Path("r.md").read_text())) == 1
    assert Path("r.html").read_text().count('class="band') == 2


def test_faulty_runs_are_listed_and_names_stay_text(study):
    source = next(study.glob("*tiger*dqn*"))
    for name in ("=SUM(A1)", "cut", "garbled", "no-checkpoint", "a|b*c*"):
        shutil.copytree(source, f"s/{name}")
    Path("s/garbled/metrics.jsonl").write_text("{\n")
    Path("s/cut/latest/policy.safetensors").write_bytes(b"")
    shutil.rmtree("s/no-checkpoint/latest")
    shutil.rmtree("s/a|b*c*/latest")
    names = sorted(os.listdir("s"))
    command("report", *names, "--out", "r.csv", "--out", "r.md", cwd="s")
    with open("s/r.csv") as file:
        assert {row["run"]: row["state"] for row in csv.DictReader(file)} == {
            "'=SUM(A1)": "finished",
            "a|b*c*": "unfinished",
            "cut": "damaged",
            "garbled": "damaged",
            "no-checkpoint": "unfinished",
        }
    assert r"| a\|b\*c\* " in Path("s/r.md").read_text()


@pytest.mark.parametrize("width", [1280, 360])
def test_the_page_draws_in_a_browser(study, width, tmp_path):
    shutil.copytree(next(study.glob("*tiger*dqn*")), HOSTILE)
    command("report", study, HOSTILE, "--out", "report.html")
    Path("frame.html").write_text(MEASURE.replace("WIDTH", str(width)))
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --allow-file-access-from-files"
    flags += " --enable-logging=stderr --dump-dom" + " --no-sandbox" * (os.geteuid() == 0)
    browser = [os.environ.get("HALFLIGHT_CHROMIUM") or "chromium", *flags.split()]
    browser += [f"--user-data-dir={tmp_path}/profile", (tmp_path / "frame.html").as_uri()]
    done = subprocess.run(browser, capture_output=True, text=True, timeout=180, check=True)
    assert "CONSOLE" not in done.stderr, done.stderr
    page = json.loads(html.unescape(re.search("<pre>(.*?)</pre>", done.stdout, re.S)[1]))
    assert page["title"] == "halflight report" and page["active"] == 0 and HOSTILE in page["text"]
    assert page["width"] <= width
    # Two curves and the intervals for each task, and the intervals over both.
    assert len(page["plots"]) == 7 and all(w > 250 and h > 40 for w, h in page["plots"])
    assert sum(length > 100 for length in page["curves"]) >= 8


def log_of(run):
    return [json.loads(line) for line in Path(run, "metrics.jsonl").read_text().splitlines()]


def test_labels_join_tasks_and_the_table_shows_what_differs():
    train = ["train", "--agent", "q-table", "--env", "t-maze", "--set", "checkpoint.every=1000"]
    command(*train, "--steps", 3000, "--set", "env.args.length=2", "--out", "s/short")
    command(*train, "--steps", 3000, "--set", "env.args.length=3", "--out", "s/long")
    command(*train, "--steps", 2000, "--set", "env.args.length=3", "--out", "s/cut")
    shutil.rmtree("s/cut/latest")
    assert len(command("report", "s")["tasks"]) == 2
    apart = command("report", "s", "--label", "maze", "--label", "other=s/long")
    assert [of["task"] for of in apart["tasks"]] == ["maze", "other"]
    assert "none of the report's runs" in command("report", "s/long", "--label", "a=s/cut", code=2)

    flags = ["report", "s", "--label", "maze", "--unfinished", "--out", "r.csv", "--out", "r.md"]
    (task,) = command(*flags)["tasks"]
    # The two mazes have different optima.
    assert "optimal_upper" not in task and "stopped early: 1" in Path("r.md").read_text()
    assert len(task["methods"]) == 3
    assert all("args.length=" in of["method"] for of in task["methods"])
    with open("r.csv") as file:
        rows = list(csv.DictReader(file))
    assert [(of["state"], of["env.args.length"], of["config.steps"]) for of in rows] == [
        ("stopped", "3", "2000"),
        ("finished", "3", "3000"),
        ("finished", "2", "3000"),
    ]
    assert "agent.kind" not in rows[0]
    for row in rows:
        last = log_of(row["run"])[-1]
        assert float(row["std_error"]) == last["std_error/discounted_return"]
        assert float(row["episodes"]) == last["eval/episodes"]


def test_own_metrics_rank_and_close_scores_are_not_trusted():
    name = '"><script>=cmd'
    for run, value in (("a", 1.0), ("b", 1.1), ("c", 9.0)):
        discount = f"agent.discount={value / 10}"
        command("train", "--agent", "q-table", "--env", "tiger", "--steps", 10, "--set", discount,
                "--out", f"s/{run}")  # fmt: skip
        line = log_of(f"s/{run}")[-1] | {f"eval/info/{name}": value, f"std_error/info/{name}": 0.25}
        Path(f"s/{run}/metrics.jsonl").write_text(json.dumps(line) + "\n")
    flags = ["report", "s", "--metric", name, "--out", "r.html", "--out", "r.md"]
    for more, order, close in (
        ([], [9, 1.1, 1], "2 and 3"),
        (["--minimize"], [1, 1.1, 9], "1 and 2"),
    ):
        (task,) = command(*flags, *more)["tasks"]
        assert [of["iqm"]["value"] for of in task["methods"]] == order
        assert task["improvement"][0][2]["value"] == 1
        assert task["methods"][0]["evaluation_error"] == 0.25
        assert f"evaluation errors: {close}." in Path("r.md").read_text()
    page = Path("r.html").read_text()
    assert "<script" not in page and page.count(f">eval/info/{html.escape(name)}</text>") == 2
