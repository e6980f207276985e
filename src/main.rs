//! The `tokengate` binary.

fn main() -> std::process::ExitCode {
    tokengate::run_command_line()
}
