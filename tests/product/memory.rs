//! The sum of a run's memory, and the limits that it is held to.
#![cfg(target_os = "linux")]

use std::{fs, process::Command};

use crate::common::{Sandbox, assert_exit, number};

const PIXELS: &str = "threads = 1\neval.every = 0\nenv.id = 'cartpole-pixels'\n[agent]\nkind = 'dqn'\n\
    batch_size = 4\nconvolutions = [{ channels = 2, kernel = 8, stride = 8 }]\n";

fn with_buffer(steps: u64) -> Sandbox {
    let (sandbox, starts) = (Sandbox::new(), steps - 10);
    let buffer = format!("learning_starts = {starts}\nreplay.capacity = {steps}");
    sandbox.write("buffer.toml", format!("steps = {steps}\n{PIXELS}{buffer}"));
    sandbox
}

/// The most megabytes that `halflight` held while it ran `line`.
fn peak(sandbox: &Sandbox, line: &str) -> f64 {
    let script = format!(
        "import resource, subprocess\n\
         subprocess.run([{:?}, *{line:?}.split()], check=True, capture_output=True)\n\
         print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6)",
        env!("CARGO_BIN_EXE_halflight")
    );
    sandbox.python(&script).as_f64().unwrap()
}

#[test]
fn the_sum_is_near_the_peak_when_a_buffer_is_saved_and_when_it_is_read() {
    let sandbox = with_buffer(8000);
    let sum = number(&sandbox.json("check buffer.toml"), "memory_mb");
    // A picture has 3 × 37 × 85 bytes.
    let buffer = 8000.0 * 9435.0 / 1e6;
    assert!(sum < 3.0 * buffer, "{sum} MB for a buffer of {buffer}");
    for line in ["train buffer.toml --out run", "train --resume --out run --steps 8010"] {
        let peak = peak(&sandbox, line);
        assert!((0.75..1.25).contains(&(sum / peak)), "`{line}` took {peak} MB, not {sum}");
    }

    // Looking at its checkpoint does not count against a run that resumes.
    let passes = |megabytes: u32, line| {
        sandbox
            .limited(&format!("ulimit -v {megabytes}000"), line)
            .output()
            .unwrap()
            .status
            .success()
    };
    let least = (400..900).step_by(20).find(|&limit| passes(limit, "check buffer.toml")).unwrap();
    assert!(passes(least + 20, "train --resume --out run --steps 8020"), "under {least} MB");
}

#[test]
fn what_would_abort_under_a_limit_on_address_space_is_refused() {
    let sandbox = with_buffer(60_000);
    for line in ["check buffer.toml", "train buffer.toml --out run"] {
        let limited = sandbox.limited("ulimit -v 1500000", line);
        assert_exit(limited, 2, &["agent.replay.capacity", "may use 1.5 GB"]);
    }
    let beliefs = "train solver/tiger --env rock-sample --set env.count=65536 --out run";
    sandbox.refuses(beliefs, &["env.count", "may use 4.0 GB"]);
    assert!(!sandbox.path("run").exists());
}

/// The groups are files of our own, which only the command sees.
#[test]
fn the_limit_of_any_control_group_around_the_process_is_seen() {
    let unlimited = "9223372036854771712";
    for (groups, folder, file, none) in [
        ("0::/slurm/job/step\n", "groups", "memory.max", "max"),
        ("4:memory:/slurm/job/step\n0::/\n", "groups/memory", "memory.limit_in_bytes", unlimited),
    ] {
        let sandbox = with_buffer(60_000);
        sandbox.write("own", groups);
        fs::create_dir_all(sandbox.path(&format!("{folder}/slurm/job/step"))).unwrap();
        sandbox.write(&format!("{folder}/slurm/job/step/{file}"), none);
        for (limit, code, said) in [("900000000\n", 2, &["may use 0.9 GB"][..]), (none, 0, &[])] {
            sandbox.write(&format!("{folder}/slurm/job/{file}"), limit);
            let script = "mount --bind groups /sys/fs/cgroup && mount --bind own /proc/$$/cgroup \
                && exec \"$0\" check buffer.toml";
            let mut command = Command::new("unshare");
            command.args(["--map-root-user", "--mount", "sh", "-c", script]);
            command.arg(env!("CARGO_BIN_EXE_halflight")).current_dir(sandbox.path(""));
            assert_exit(command, code, said);
        }
    }
}
