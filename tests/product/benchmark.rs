//! `halflight benchmark`: suites, their marks, and the report.

use std::fs;

use serde_json::{Value, json};

use crate::common::{Sandbox, metrics, number};

const SUITE: &str = r#"
description = "Two <b>corridors</b> and a coin"

[[task]]
env = "t-maze"
args = { length = 3 }
steps = 1200
episodes = 7
random = -1
optimum = 4
published = 3.5
source = "<script>A. Author</script>"

[[task]]
env = "t-maze"
args = { length = 2 }
steps = 1e3

[[task]]
env = "coin.pomdp"
steps = 1000
optimum = 14
"#;

/// Every step pays 1, and an episode is cut after 14.
const COIN: &str = "discount: 0.5\nvalues: reward\nstates: 2\nactions: 2\nobservations: 2\n\
                    T: * uniform\nO: * uniform\nR: * : * : * : * 1\n";

fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    fs::create_dir(sandbox.path("mine")).unwrap();
    sandbox.write("mine/suite.toml", SUITE);
    sandbox.write("mine/coin.pomdp", COIN);
    sandbox
}

fn config(sandbox: &Sandbox, run: &Value) -> toml::Table {
    let file = format!("out/{}/config.toml", run["name"].as_str().unwrap());
    String::from_utf8(sandbox.read(&file)).unwrap().parse().unwrap()
}

#[test]
fn each_task_of_a_users_suite_is_scored_beside_its_own_marks() {
    let sandbox = sandbox();
    let line = "benchmark mine/suite.toml --agent q-table --seeds 2 --out out";
    let result = sandbox.json(line);
    let [tasks, runs] = ["tasks", "runs"].map(|key| result[key].as_array().unwrap());
    let column = |key: &str| tasks.iter().map(|task| task[key].clone()).collect::<Value>();
    assert_eq!(column("task"), json!(["t-maze length=3", "t-maze length=2", "coin.pomdp"]));
    assert_eq!(column("optimum"), json!([4.0, null, 14.0]));
    assert_eq!(column("published"), json!([3.5, null, null]));
    let score = |task: usize| number(&tasks[task]["methods"][0]["iqm"], "value");
    for task in 0..3 {
        let last = |run: &Value| {
            let lines = metrics(&sandbox.path("out").join(run["name"].as_str().unwrap()));
            lines.iter().rev().find_map(|line| line["eval/return"].as_f64()).unwrap()
        };
        assert!((score(task) - (last(&runs[task]) + last(&runs[task + 3])) / 2.0).abs() < 1e-9);
        assert_eq!(tasks[task]["methods"][0]["runs"], 2);
    }
    assert_eq!(score(2), 14.0);
    assert_eq!(number(&tasks[0]["methods"][0], "share_covered"), (score(0) + 1.0) / 5.0);
    let first = config(&sandbox, &runs[0]);
    let asked = [&first["steps"], &first["eval"]["episodes"], &first["env"]["args"]["length"]];
    assert_eq!(asked.map(|of| of.as_integer().unwrap()), [1200, 7, 3]);

    let page = String::from_utf8(sandbox.read("out/report.html")).unwrap();
    for part in ["<td>3.5 (note 1)</td>", "Note 1: &lt;script&gt;A. Author", ">published</text>"] {
        assert!(page.contains(part), "{part}");
    }
    assert!(!page.contains("<script") && !page.contains("<b>"));
    fs::remove_file(sandbox.path("out/report.html")).unwrap();
    assert_eq!(sandbox.json(line), result);
    assert_eq!(sandbox.read("out/report.html"), page.as_bytes());
}

#[test]
fn a_flag_overrules_the_suite_and_the_suite_a_config() {
    let sandbox = sandbox();
    let file = "steps = 9e9\nagent.kind = 'q-table'\neval.episodes = 3\n\
                env = { id = 't-maze', args = { discount = 0.5 }, time_limit = 9 }";
    sandbox.write("a.toml", file);
    let line = "benchmark mine/suite.toml a.toml --seeds 1 --steps 500 --out out";
    let result = sandbox.json(line);
    for (run, episodes, length) in [(0, 7, 3), (1, 3, 2)] {
        let config = config(&sandbox, &result["runs"][run]);
        let asked = [&config["steps"], &config["eval"]["episodes"]];
        assert_eq!(asked.map(|of| of.as_integer().unwrap()), [500, episodes]);
        assert_eq!(config["env"]["args"], toml::toml! { length = length }.into());
    }
    let caveat = "`env.time_limit` is set, and the marks are of the tasks without it";
    assert!(String::from_utf8(sandbox.read("out/report.html")).unwrap().contains(caveat));
    sandbox.fails(line, 0, &[caveat]);
}

#[test]
fn a_task_without_a_score_keeps_its_row() {
    let sandbox = sandbox();
    sandbox.write("s.toml", "metric = 'eval/retrun'\n[[task]]\nenv = 'tiger'\noptimum = 2");
    let line = "benchmark s.toml --agent q-table --seeds 1 --steps 500 --out out";
    let task = &sandbox.json(line)["tasks"][0];
    assert_eq!((&task["methods"], &task["optimum"]), (&json!([]), &json!(2.0)));
    let text = String::from_utf8(sandbox.run(line).stdout).unwrap();
    assert!(text.contains("it logged no eval/retrun"), "{text}");
}

#[test]
fn on_a_model_the_share_covered_starts_at_the_blind_value() {
    let sandbox = Sandbox::new();
    let task = "env = 'tiger'\nrandom = -600\noptimum = 20";
    sandbox.write("s.toml", format!("metric = 'eval/discounted_return'\n[[task]]\n{task}"));
    let result = sandbox.json("benchmark s.toml --agent q-table --seeds 1 --steps 500 --out out");
    let method = &result["tasks"][0]["methods"][0];
    // Listening for ever costs 1 / (1 - 0.95).
    let expected = (number(&method["iqm"], "value") + 20.0) / 40.0;
    assert!((number(method, "share_covered") - expected).abs() < 1e-6, "{method}");
}

#[test]
fn the_built_in_suites_validate() {
    let sandbox = Sandbox::new();
    let sizes =
        [("quick", 10), ("popgym", 48), ("minigrid", 22), ("long-memory", 31), ("models", 8)];
    let listed = sandbox.json("list suites");
    for (index, (name, tasks)) in sizes.into_iter().enumerate() {
        assert_eq!(listed["suites"][index]["name"], name);
        let plan = sandbox.json(&format!("benchmark {name} --seeds 1 --dry-run --out out"));
        assert_eq!(plan["runs"].as_array().unwrap().len(), tasks);
    }
    assert!(!sandbox.path("out").exists());
}

#[test]
fn a_bad_suite_or_flag_is_refused_before_anything_is_written() {
    let sandbox = Sandbox::new();
    for (rest, parts) in [
        ("optimun = 1", &["s.toml:3", "optimum"][..]),
        ("random = nan", &["s.toml:3", "task[0].random", "finite"]),
        ("steps = 0", &["s.toml:3", "at least 1"]),
        ("random = 2\noptimum = 1", &["s.toml:4", "above `random`"]),
        ("[[task]]\nenv = 'tiger'", &["s.toml:3", "listed twice"]),
        ("[[task]]\nenv = 'tigre'", &["did you mean `tiger`"]),
        ("args = { colour = 1 }", &["env.args.colour"]),
    ] {
        sandbox.write("s.toml", format!("[[task]]\nenv = 'tiger'\n{rest}"));
        sandbox.fails("benchmark s.toml --agent q-table --out out", 2, parts);
    }
    sandbox.write("s.toml", "description = 'empty'");
    sandbox.fails("benchmark s.toml --out out", 2, &["at least one"]);
    sandbox.fails("benchmark popgim --out out", 2, &["did you mean `popgym`"]);
    for flag in ["--env tiger", "--set env.args.length=3", "--grid env.id=a,b", "--data x"] {
        sandbox.fails(&format!("benchmark quick {flag} --out out"), 2, &["the suite chooses"]);
    }
    assert!(!sandbox.path("out").exists());
}
