//! The `tokengate` binary.

/// A request makes many short-lived allocations, at which this is quicker than glibc's.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    tokengate::run_command_line()
}
