//! The `halflight` command.

use std::{env, process::ExitCode};

/// An update frees and reallocates the same buffers. The system allocator would hand the large ones
/// back to the kernel each time, and pay for their page faults again.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let program = env::current_exe().map_or("halflight".into(), Into::into);
    halflight::command_line(vec![program], env::args_os().skip(1)).into()
}
