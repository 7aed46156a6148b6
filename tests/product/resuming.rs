//! What people do to a run between its parts: move it, edit it, commit it, and ask for less.

use std::{fs, path::Path, process::Command};

use crate::common::{Sandbox, assert_exit, assert_same_run, number, untimed_metrics, weights};

const DOORS: &str = "discount: 0.75\nvalues: reward\nstates: left right\nactions: listen open\n\
    observations: 2\nT: listen\nidentity\nT: open\nuniform\nO: listen\n0.85 0.15\n0.15 0.85\n\
    O: open : * : * 0.5\nR: listen : * : * : * -1\nR: open : left : * : * -1000\n\
    R: open : right : * : * 10\n";
const TRAIN: &str = "train --agent q-table --env doors.pomdp --set eval.every=1000 \
    --set eval.episodes=20 --set log.every=500 --set checkpoint.every=1000";

fn with_run() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("doors.pomdp", DOORS);
    sandbox.json(&format!("{TRAIN} --steps 2000 --out runs/a"));
    sandbox
}

fn config(sandbox: &Sandbox, folder: &str) -> toml::Table {
    String::from_utf8(sandbox.read(&format!("{folder}/config.toml"))).unwrap().parse().unwrap()
}

fn edit(sandbox: &Sandbox, changes: &[(&str, &str)]) {
    let mut text = String::from_utf8(sandbox.read("runs/a/config.toml")).unwrap();
    for (old, new) in changes {
        assert!(text.contains(old), "{old} is not in {text}");
        text = text.replacen(old, new, 1);
    }
    sandbox.write("runs/a/config.toml", text);
}

/// What `report` says of the runs.
fn report(sandbox: &Sandbox) -> String {
    sandbox.json("report runs --out report.html").to_string()
}

#[test]
fn a_resumed_run_keeps_its_tasks_name_and_can_be_moved() {
    let sandbox = with_run();
    let id = config(&sandbox, "runs/a")["env"]["id"].clone();
    assert!(id.as_str().unwrap().ends_with("doors.pomdp"));
    fs::remove_file(sandbox.path("doors.pomdp")).unwrap();
    sandbox.json("train --resume --out runs/a --steps 3000");
    fs::rename(sandbox.path("runs/a"), sandbox.path("moved")).unwrap();
    sandbox.json("train moved/config.toml --resume --out moved --steps 4000");
    for folder in ["moved", "moved/latest", "moved/previous"] {
        assert_eq!(config(&sandbox, folder)["env"]["id"], id, "{folder}");
    }
    assert!(!sandbox.json("check moved")["config"].as_str().unwrap().contains("latest"));
    sandbox.json("train moved/config.toml --out again");
    assert!(weights(&sandbox.path("again")) == weights(&sandbox.path("moved")));

    sandbox.write("other.pomdp", DOORS.replace("-1000", "-100"));
    sandbox.refuses("train --resume --out moved --env other.pomdp", &["contents", "have changed"]);
    sandbox.write("other.pomdp", DOORS);
    sandbox.json("train --resume --out moved --env other.pomdp --steps 4100");
}

#[test]
fn allowed_edits_of_a_runs_config_apply_and_the_others_are_listed() {
    let sandbox = with_run();
    let more = [("steps = 2000", "steps = 3e3"), ("episodes = 20", "episodes = 3")];
    edit(&sandbox, &more);
    sandbox.fails("train --resume --out runs/a", 0, &["steps = 3000", "eval.episodes = 3"]);
    assert_eq!(sandbox.json("check runs/a")["steps"], 3000);
    assert_eq!(config(&sandbox, "runs/a/latest")["eval"]["episodes"], 3.into());

    edit(&sandbox, &[("steps = 3000", "steps = 5000")]);
    assert_eq!(sandbox.json("train --resume --out runs/a --steps 3500")["steps"], 3500);

    let whole = sandbox.read("runs/a/config.toml");
    let others = [("seed = 0", "seed = 7"), ("[agent]", "[agent]\nspeed = 1"), ("doors.", "gone.")];
    edit(&sandbox, &others);
    let edited = sandbox.read("runs/a/config.toml");
    let listed = ["seed was 0 and is now 7", "agent.speed was unset and is now 1", "gone.pomdp"];
    sandbox.refuses("train --resume --out runs/a --steps 4000", &listed);
    assert_eq!(sandbox.read("runs/a/config.toml"), edited);

    // A config that is named wins, and says what it replaced.
    let named = format!("{TRAIN} --steps 3500 --set eval.episodes=3 --resume --out runs/a");
    sandbox.fails(&named, 0, &["replaces", "seed = 7"]);
    assert_eq!(sandbox.read("runs/a/config.toml"), whole);

    edit(&sandbox, &[("[eval]", "[eval")]);
    sandbox.refuses("train --resume --out runs/a", &["config.toml:", "correct it, or remove it"]);
    fs::remove_file(sandbox.path("runs/a/config.toml")).unwrap();
    sandbox.write("more.toml", "steps = 3600");
    assert_eq!(sandbox.json("train more.toml --resume --out runs/a")["steps"], 3600);
}

#[test]
fn asking_for_fewer_steps_than_were_done_leaves_a_run_finished() {
    let sandbox = with_run();
    let before = (untimed_metrics(&sandbox.path("runs/a")), report(&sandbox));
    for command in ["train", TRAIN] {
        let fewer = format!("{command} --resume --out runs/a --steps 1000");
        sandbox.fails(&fewer, 0, &["has taken 2000 steps", "1000 asked for"]);
        assert_eq!(config(&sandbox, "runs/a")["steps"], 2000.into());
        assert_eq!((untimed_metrics(&sandbox.path("runs/a")), report(&sandbox)), before);
    }

    // As if it had been killed after its first checkpoint.
    fs::remove_dir_all(sandbox.path("runs/a/latest")).unwrap();
    let closed = sandbox.json("train --resume --out runs/a --steps 500");
    assert_eq!((number(&closed, "steps"), &closed["interrupted"]), (1000.0, &false.into()));
    let manifest: serde_json::Value =
        serde_json::from_slice(&sandbox.read("runs/a/latest/manifest.json")).unwrap();
    assert_eq!(manifest["finished"], true);
    assert_eq!(config(&sandbox, "runs/a")["steps"], 1000.into());
}

#[test]
fn the_advice_to_repeat_a_python_task_works() {
    let sandbox = Sandbox::new();
    let train = "train --agent q-table --env gym:FrozenLake-v1 --set env.args.map_name=8x8";
    sandbox.json(&format!("{train} --steps 100 --set eval.every=0 --out run"));
    fs::create_dir(sandbox.path("elsewhere")).unwrap();
    let resume = |flags: &str| {
        let mut command =
            sandbox.command(&format!("train --resume --out ../run --steps 200 {flags}"));
        command.current_dir(sandbox.path("elsewhere"));
        command
    };
    assert_exit(resume(""), 2, &["--env \"gym:FrozenLake-v1\""]);
    assert_exit(resume("--env gym:FrozenLake8x8-v1"), 2, &["env.id was", "env.args was"]);
    assert_exit(resume("--env gym:FrozenLake-v1"), 0, &[]);
    assert_eq!(sandbox.json("check run")["steps"], 200);
    assert_eq!(config(&sandbox, "run")["env"]["args"]["map_name"], "8x8".into());
}

#[test]
fn a_run_that_git_gave_other_line_endings_opens_and_resumes() {
    for model in [DOORS.into(), DOORS.replace('\n', "\r\n")] {
        let sandbox = Sandbox::new();
        sandbox.write("doors.pomdp", &model);
        sandbox.json(&format!("{TRAIN} --steps 2000 --out run"));
        let setting = if model == DOORS { "core.autocrlf=true" } else { "core.autocrlf=input" };
        for line in ["init -q", "add run", "checkout-index -a --prefix=copy/"] {
            let mut git = Command::new("git");
            git.args(["-c", setting]).args(line.split(' ')).current_dir(sandbox.path(""));
            git.env_remove("GIT_DIR").env_remove("GIT_INDEX_FILE").env_remove("GIT_WORK_TREE");
            assert_exit(git, 0, &[]);
        }
        assert_ne!(sandbox.read("copy/run/latest/model.pomdp"), model.as_bytes());
        assert_eq!(sandbox.json("eval copy/run"), sandbox.json("eval run"));
        for run in ["run", "copy/run"] {
            sandbox.json(&format!("{TRAIN} --steps 3000 --resume --out {run}"));
        }
        assert_same_run(&sandbox.path("copy/run"), &sandbox.path("run"), setting);
    }
}

#[test]
fn a_folder_in_place_of_a_config_gets_advice() {
    let sandbox = with_run();
    let repeat = format!("{:?}", Path::new("runs/a").join("config.toml"));
    sandbox.refuses("train runs/a", &["is a run", "--resume --out \"runs/a\"", &repeat]);
    sandbox.refuses("train runs/a/best", &["is a checkpoint", "--resume"]);
    sandbox.refuses("train runs", &["runs is a folder"]);
}

#[test]
fn a_pasted_character_that_looks_like_another_is_named() {
    let sandbox = Sandbox::new();
    for (line, cause) in [
        ("steps =\u{a0}100", "character 8 is a no-break space (U+00A0)"),
        ("steps\u{202f}= 100", "character 6 is a no-break space (U+202F)"),
        ("steps = 100\u{200b}", "an invisible character"),
        ("device = “cpu”", "character 10 is a curly quote"),
        ("until_return = −3", "a dash"),
    ] {
        sandbox.write("my.toml", format!("base = 'q-table/tiger'\n{line}\nseed =\u{a0}1"));
        sandbox.refuses("check my.toml", &["my.toml:2", cause]);
    }
    let mut set = sandbox.command("check q-table/tiger --set");
    set.arg("eval={every\u{a0}=1}");
    assert_exit(set, 2, &["no-break space"]);

    // In a comment it does no harm, and gets no blame.
    sandbox.write("my.toml", "steps = = 1 # a\u{a0}b");
    assert!(!String::from_utf8(sandbox.run("check my.toml").stderr).unwrap().contains("no-break"));
}
