//! `halflight render`.

use std::path::PathBuf;

use halflight_envs::Result;
use serde_json::json;

use super::{
    ExitCode, count, count_in,
    eval::Source,
    output::{Output, OutputFile, notices},
};
use crate::{config::Registry, evaluate::play_frames, report::Animation};

/// Draw a policy's episodes as a GIF: the true state beside what the agent sees.
#[derive(clap::Args)]
pub(super) struct Render {
    #[command(flatten)]
    source: Source,
    /// The GIF to write.
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Episodes to play; on a task distribution, trials.
    #[arg(long, value_name = "N", value_parser = count_in(1..=u64::MAX), default_value_t = 3)]
    episodes: u64,
    /// Stop after this many frames.
    #[arg(long, value_name = "N", value_parser = count, default_value_t = 600)]
    max_frames: u64,
    /// Frames a second.
    #[arg(long, value_name = "N", value_parser = count_in(1..=50u16), default_value_t = 10)]
    fps: u16,
}

impl Render {
    pub(super) fn run(self, registry: &Registry, output: Output) -> Result<ExitCode> {
        let file = OutputFile::new(&self.out, &[])?;
        let (mut animation, mut frames) = (Animation::new(self.fps)?, 0);
        let options = self.source.playing.options(self.episodes);
        play_frames(registry, &self.source.path, &options, |snapshot| {
            animation.add(snapshot)?;
            frames += 1;
            Ok(frames < self.max_frames)
        })?;
        let gif = animation.finish()?;
        file.write(|out| out.write_all(&gif))?;
        if frames >= self.max_frames {
            notices(&[format!("stopped at {frames} frames; `--max-frames` allows more")]);
        }
        let path = self.out.display().to_string();
        output.result(&json!({ "file": path, "frames": frames }), format_args!("wrote {path}"))
    }
}
