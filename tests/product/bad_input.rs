//! Bad input exits with 2, names its place and the nearest valid name, and leaves nothing behind.

use std::fs;

use crate::common::{Sandbox, native_preset};

#[track_caller]
fn refused(sandbox: &Sandbox, arguments: &str, parts: &[&str]) {
    sandbox.fails(&format!("train {arguments}"), 2, parts);
    assert!(!sandbox.path("checkpoints").exists(), "`{arguments}` made a run folder");
}

#[test]
fn misspelt_names_get_the_nearest_valid_one() {
    let sandbox = Sandbox::new();
    for (arguments, wrong, nearest) in [
        ("rql-ais/dorkey-5x5", "rql-ais/dorkey-5x5", "rql-ais/doorkey-5x5"),
        ("--agent r2d3 --env tiger", "r2d3", "r2d2"),
        ("--agent ppo --env minigrid/Doorkey-5x", "Doorkey-5x", "minigrid/DoorKey-5x5"),
        ("r2d2/tiger --set stpes=5", "stpes", "steps"),
        ("r2d2/tiger --set agent.bach_size=5", "agent.bach_size", "batch_size"),
        ("r2d2/tiger --set agent.memory.kind=lsmt", "agent.memory.kind", "lstm"),
        (
            "r2d2/tiger --set agent.replay.prioritized.exponant=1",
            "agent.replay.prioritized.exponant",
            "exponent",
        ),
        ("r2d2/t-maze --set env.args.lenght=3", "env.args.lenght", "length"),
        ("r2d2/tiger --set env.wrappers=[{kind=\"nose\"}]", "env.wrappers[0]", "noise"),
    ] {
        refused(&sandbox, arguments, &[wrong, &format!("did you mean `{nearest}`")]);
    }
    sandbox.fails("check r2d2/tigre", 2, &["did you mean `r2d2/tiger`"]);
}

#[test]
fn a_name_that_is_near_no_other_gets_no_suggestion() {
    let sandbox = Sandbox::new();
    for (arguments, wrong) in [
        ("r2d2/tiger --set init=1", "init"),
        ("r2d2/tiger --set agent.tau=1", "tau"),
        ("r2d2/t-maze --set env.args.size=3", "size"),
        ("--agent impala --env tiger", "impala"),
        ("--agent ppo --env hopper", "hopper"),
    ] {
        let output = sandbox.run(&format!("train {arguments} --out run"));
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{message}");
        assert!(message.contains(wrong) && !message.contains("did you mean"), "{message}");
    }
}

#[test]
fn a_fault_in_a_file_names_its_line() {
    let sandbox = Sandbox::new();
    let valid = "steps = 1e3\n\n[env]\nid = \"tiger\"\n\n[agent]\nkind = \"rql-ais\"\nbatch_size = 8\nmemory = { kind = \"gru\", size = 4 }\n";
    sandbox.write("my.toml", valid);
    sandbox.json("check my.toml");
    for (right, wrong, parts) in [
        ("batch_size", "batchsize", ["my.toml:8", "did you mean `batch_size`"]),
        ("= 8", "= 0", ["my.toml:8", "agent.batch_size: must be from 1"]),
        ("= 8", "= -1", ["my.toml:8", "agent.batch_size"]),
        ("= 8", "= \"many\"", ["my.toml:8", "whole number"]),
        ("= 8", "= 8 8", ["my.toml:8", "batch_size = 8 8"]),
        ("size = 4", "window = 4", ["my.toml:9", "agent.memory.window"]),
        ("tiger", "tigger", ["my.toml:4", "did you mean `tiger`"]),
        ("rql-ais", "rql", ["my.toml:7", "did you mean `rql-ais`"]),
        ("[agent]", "[agnet]", ["my.toml:6", "did you mean `agent`"]),
        ("1e3", "0.5", ["my.toml:1", "steps"]),
        ("id = \"tiger\"", "", ["env.id", "required"]),
    ] {
        sandbox.write("my.toml", valid.replace(right, wrong));
        refused(&sandbox, "my.toml", &parts);
        sandbox.fails("check my.toml", 2, &parts);
    }
    sandbox.write(
        "bad.pomdp",
        "discount: 0.9\nstates: left right\nactions: 1\nobservations: 1\nT: 0 : lfet : left 1\n",
    );
    refused(&sandbox, "--agent dqn --env bad.pomdp", &["bad.pomdp: line 5", "did you mean `left`"]);
    refused(&sandbox, "absent.toml", &["cannot read absent.toml"]);
}

#[test]
fn a_wrong_value_in_a_table_with_a_kind_is_named_by_its_own_key() {
    let sandbox = Sandbox::new();
    refused(&sandbox, "q-table/tiger --set agent.memory.window=1.5", &["agent.memory.window: "]);
    let wrappers = "[{kind='previous-action'},{kind='normalize',mean=0,std='wide'}]";
    let line = format!("--agent ppo --env cartpole --set env.wrappers={wrappers}");
    refused(&sandbox, &line, &["env.wrappers[1].std: "]);
}

/// Every dotted key under `table` that holds a number.
fn numeric_keys(prefix: &str, table: &toml::Table, keys: &mut Vec<String>) {
    for (name, value) in table {
        match value {
            toml::Value::Table(inner) => numeric_keys(&format!("{prefix}{name}."), inner, keys),
            toml::Value::Integer(_) | toml::Value::Float(_) => keys.push(format!("{prefix}{name}")),
            _ => {}
        }
    }
}

#[test]
fn no_number_in_any_preset_accepts_nan_infinity_or_a_huge_negative() {
    let (sandbox, mut seen) = (Sandbox::new(), Vec::new());
    for preset in halflight::presets() {
        let preset = native_preset(&preset);
        let checked = sandbox.json(&format!("check {preset}"));
        let Some(config) = checked["config"].as_str() else { continue };
        let (config, mut keys) = (config.parse::<toml::Table>().unwrap(), Vec::new());
        numeric_keys("", &config, &mut keys);
        for key in keys {
            let pair = (config["agent"]["kind"].clone(), key.clone());
            for value in ["nan", "inf", "-1e300"].iter().filter(|_| !seen.contains(&pair)) {
                refused(
                    &sandbox,
                    &format!("{preset} --set {key}={value}"),
                    &[key.rsplit('.').next().unwrap()],
                );
            }
            seen.push(pair);
        }
    }
}

#[test]
fn an_agent_says_what_it_needs_of_a_task() {
    let sandbox = Sandbox::new();
    refused(&sandbox, "--agent r2d2 --env pendulum", &["needs Discrete actions", "Box(1)"]);
    refused(
        &sandbox,
        "--agent dqn --env tiger --set agent.memory.kind=lstm",
        &["agent.memory", "r2d2"],
    );
    refused(&sandbox, "--agent ppo", &["--env"]);
    refused(&sandbox, "r2d2/tiger --set steps", &["KEY=VALUE"]);
    refused(&sandbox, "r2d2/tiger --set agent.memory={kind=", &["agent.memory"]);
    assert_eq!(fs::read_dir(sandbox.path("")).unwrap().count(), 0);
}
