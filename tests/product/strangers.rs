//! Other people's runs are data: they run no code, and reach no file outside their folder.

#![cfg(unix)]

use halflight::envs::Space;
use std::{fs, os::unix::fs::symlink, process::Command};

use halflight::envs::state;
use serde_json::{Value, json};

use crate::common::{Sandbox, assert_exit};

fn with_run(task: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.json(&format!("train --agent q-table {task} --steps 100 --set eval.every=0 --out run"));
    fs::remove_dir_all(sandbox.path(".state")).ok();
    sandbox
}

/// Replaces a file of the latest checkpoint, with checksums to match.
fn forge(sandbox: &Sandbox, name: &str, bytes: &[u8]) {
    sandbox.write(&format!("run/latest/{name}"), bytes);
    let mut manifest: Value =
        serde_json::from_slice(&sandbox.read("run/latest/manifest.json")).unwrap();
    manifest["files"][name] = json!({"bytes": bytes.len(), "crc32c": crc32c::crc32c(bytes)});
    let whole = |value: &Value| value.as_u64().unwrap();
    let files = manifest["files"].as_object().unwrap().iter();
    let mut files: Vec<_> =
        files.map(|(name, of)| (name, whole(&of["bytes"]), whole(&of["crc32c"]))).collect();
    files.sort();
    let covered =
        state::format1::encode(&(whole(&manifest["step"]), manifest["finished"] == true, files));
    manifest["crc32c"] = crc32c::crc32c(&covered.unwrap()).into();
    sandbox.write("run/latest/manifest.json", manifest.to_string());
}

#[test]
fn a_link_or_a_pipe_in_a_run_is_neither_read_nor_written() {
    let sandbox = with_run("--env tiger");
    let resume = "train --resume --out run --steps 200";
    for (name, lines) in [
        ("latest/policy.safetensors", &["eval run", "check run", resume][..]),
        ("latest/manifest.json", &["eval run"]),
        ("latest", &["eval run", resume]),
        ("metrics.jsonl", &[resume]),
        (".lock", &[resume]),
    ] {
        let (inside, outside) = (sandbox.path("run").join(name), sandbox.path("outside"));
        fs::rename(&inside, &outside).unwrap();
        symlink(&outside, &inside).unwrap();
        lines.iter().for_each(|line| sandbox.refuses(line, &[name, "is a link"]));
        fs::remove_file(&inside).unwrap();
        fs::rename(&outside, &inside).unwrap();
    }
    sandbox.json("eval run");
    let mut pipe = Command::new("mkfifo");
    pipe.arg(sandbox.path("run/latest/spaces.bin"));
    fs::remove_file(sandbox.path("run/latest/spaces.bin")).unwrap();
    assert_exit(pipe, 0, &[]);
    sandbox.refuses("eval run", &["spaces.bin", "not a regular file"]);
}

#[test]
fn a_checkpoint_reads_its_own_copy_of_a_model_and_no_path_that_it_names() {
    let sandbox = with_run("--env tiger");
    sandbox.json("export tiger --pomdp private.pomdp");
    let config = String::from_utf8(sandbox.read("run/latest/config.toml")).unwrap();
    forge(&sandbox, "config.toml", config.replace("\"tiger\"", "\"private.pomdp\"").as_bytes());
    sandbox.refuses("eval run", &["has no model.pomdp"]);
    forge(&sandbox, "config.toml", format!("base = \"private.toml\"\n{config}").as_bytes());
    sandbox.refuses("eval run", &["unknown key", "base"]);
}

#[test]
fn text_that_a_checkpoint_would_pass_to_python_needs_the_users_word() {
    let sandbox =
        with_run("--env gym:FrozenLake-v1 --set env.args.map_name=4x4 --set env.workers=1");
    for line in
        ["eval run", "collect run --out data", "render run --out a.gif", "train --resume --out run"]
    {
        sandbox.refuses(line, &["env.args.map_name = \"4x4\"", "--env"]);
    }
    sandbox.json("eval run --episodes 1 --set env.args.map_name=4x4");
    sandbox.json("eval run --episodes 1 --env gym:FrozenLake-v1");
}

#[test]
fn forged_spaces_and_sizes_are_refused_before_they_are_built() {
    let sandbox = with_run("--env tiger");
    let spaces = sandbox.read("run/latest/spaces.bin");
    let released = include_bytes!("../samples/checkpoint-1/q-table/latest/spaces.bin");
    // In format 1 a space starts with its kind: 4 is a tuple, here of one part, and 3 a MultiBinary.
    let wide = state::format1::encode(&(3u8, 1u64 << 40)).unwrap();
    for (start, cause) in
        [([4, 1].repeat(1_000_000), "damaged"), (wide, "more than 16777216 elements")]
    {
        forge(&sandbox, "spaces.bin", &[&start, &released[2..]].concat());
        sandbox.refuses("eval run", &["spaces.bin", cause]);
    }
    #[derive(serde::Serialize)]
    struct Spaces {
        base_observations: Space,
        observations: Space,
        actions: Space,
        masked: bool,
    }
    let [base_observations, observations, actions] = [1 << 40, 2, 3].map(Space::MultiBinary);
    let wide = Spaces { base_observations, observations, actions, masked: false };
    forge(&sandbox, "spaces.bin", &state::encode(&wide).unwrap());
    sandbox.refuses("eval run", &["spaces.bin", "more than 16777216 elements"]);
    forge(&sandbox, "spaces.bin", &spaces);
    let huge = "env.id = 'tiger'\n[agent]\nkind = 'r2d2'\nmemory = { kind = 'transformer', size = 4096, layers = 16 }";
    forge(&sandbox, "config.toml", huge.as_bytes());
    sandbox.refuses("eval run", &["a network of", "GB of memory"]);
}

#[test]
fn a_files_words_stay_text_on_a_terminal() {
    let sandbox = Sandbox::new();
    sandbox.write("red.pomdp", "\x1b[31mdiscount: 0.9");
    sandbox.refuses("check red.pomdp", &["`\\u{1b}[31mdiscount`"]);
}

#[test]
fn names_stay_text_in_a_csv() {
    let sandbox = Sandbox::new();
    sandbox.write("in.csv", "@id,y\n=1+1,0.5\n=1+1,1.5\n+A1,2.5\n");
    sandbox.json("hmm fit in.csv --sequence @id --states 1 --out model.json");
    let written = sandbox.run("hmm decode model.json in.csv --sequence @id").stdout;
    let written = String::from_utf8(written).unwrap();
    assert!(
        ["\"'@id\"", "\"'=1+1\"", "\"'+A1\""].iter().all(|cell| written.contains(cell)),
        "{written}"
    );
}
