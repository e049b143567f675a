//! The `es2` command: arguments and printing.

mod args;
mod commands;
mod demo;
mod describe;
mod explain;
mod export;
mod import;
mod json_rows;
mod layout;
mod print;
mod shell;
mod sql;
mod stores;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Why a command did not finish.
enum Failure {
    Engine(es2::Error),
    Output(io::Error),
}

type Outcome<T = ()> = Result<T, Failure>;

impl From<es2::Error> for Failure {
    fn from(error: es2::Error) -> Self {
        Self::Engine(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Output(error)
    }
}

/// Prints a line on standard error. Unlike `eprintln!`, it does not panic if that is closed.
fn tell(line: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

fn main() -> ExitCode {
    match commands::run(args::Cli::parse()) {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => return ExitCode::SUCCESS,
        Err(Failure::Output(error)) => tell(format_args!("error: cannot write the output: {error}")),
        Err(Failure::Engine(error)) => tell(format_args!("error: {error}")),
    }
    ExitCode::FAILURE
}
