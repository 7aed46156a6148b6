//! The `halflight` command.

use std::process::ExitCode;

/// An update frees and reallocates the same buffers. The system allocator would hand the large ones
/// back to the kernel each time, and pay for their page faults again.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    halflight::Registry::default().run_command_line()
}
