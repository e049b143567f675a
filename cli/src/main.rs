//! The `es2` command: arguments and printing.

mod advise;
mod args;
mod cluster;
mod commands;
mod demo;
mod describe;
mod explain;
mod export;
mod import;
mod json_rows;
mod layout;
mod print;
mod publish;
mod serve;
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

/// A URL that is mistyped, or in the place of another argument, is quoted as whatever it was taken for.
fn without_passwords(mut message: String) -> String {
    for argument in std::env::args_os() {
        for password in es2_import::passwords(&argument.to_string_lossy()) {
            message = [':', '=']
                .into_iter()
                .fold(message, |it, mark| it.replace(&format!("{mark}{password}"), &format!("{mark}***")));
        }
    }
    message
}

fn main() -> ExitCode {
    let cli = args::Cli::try_parse().and_then(args::Cli::checked).unwrap_or_else(|error| {
        let (text, safe) = (error.to_string(), without_passwords(error.to_string()));
        if text == safe {
            error.exit();
        }
        tell(safe);
        std::process::exit(error.exit_code())
    });
    match commands::run(cli) {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => return ExitCode::SUCCESS,
        Err(Failure::Output(error)) => tell(format_args!("error: cannot write the output: {error}")),
        Err(Failure::Engine(error)) => tell(without_passwords(format!("error: {error}"))),
    }
    ExitCode::FAILURE
}
