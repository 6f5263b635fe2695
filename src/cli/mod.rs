//! Flags, commands and exit codes.

mod cache;
mod command_line;
mod demo;
mod exit;
mod flags;
mod init;
mod job;
mod manual;
mod outputs;
mod plan;
mod project;
mod refused;
mod report;
mod report_flags;
mod rule_flags;
mod run;
mod signals;
mod trial;
mod watch;

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use tracing::Level;

use self::exit::Exit;
use self::flags::{Arguments, Command};
use self::signals::Signals;
use crate::report::{github, logs};
use crate::text::printable_lines;

pub fn main() -> ExitCode {
    if let Some(exit) = crate::sandbox::sweep_if_asked() {
        return exit;
    }
    command_line::hide_passwords();
    let arguments = Arguments::try_parse_from(command_line::words()).unwrap_or_else(|error| {
        if error.use_stderr() {
            refused::withdraw_reports(None);
        }
        error.exit()
    });
    logs::start(arguments.log_format, arguments.verbose);
    let exit = in_runtime(arguments.command).unwrap_or_else(|error| {
        complain(&error);
        Exit::of_error(&error)
    });
    exit.into()
}

fn in_runtime(command: Command) -> Result<Exit> {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    let exit = runtime.block_on(async {
        let mut signals = Signals::listen()?;
        match command {
            Command::Run(flags) => run::command(*flags, &mut signals).await,
            Command::Plan(flags) => plan::command(*flags, &mut signals).await,
            Command::Report(flags) => report::command(*flags, &mut signals).await,
            Command::Completions { shell } => manual::completions(shell),
            Command::Man => manual::man(),
            Command::Init(flags) => init::command(&flags),
            Command::Cache(flags) => cache::command(flags),
            Command::Demo(flags) => demo::command(flags, &mut signals).await,
        }
    });
    // A thread that still reads the snapshot must not hold up an interrupted run.
    runtime.shutdown_background();
    exit
}

/// A closed pipe does not change the exit code.
fn say(text: &str) {
    let _ = writeln!(anstream::stdout(), "{}", github::inert(text.trim_end()));
}

fn note(text: &str) {
    if logs::are_json() {
        tracing::info!(event = "note", "{}", for_a_log(text));
    } else {
        let _ = writeln!(anstream::stderr(), "note: {}", for_a_log(text));
    }
}

fn warn(error: &anyhow::Error) {
    let text = for_a_log(&format!("{error:#}"));
    if logs::are_json() && tracing::enabled!(Level::WARN) {
        tracing::warn!(event = "warning", "{text}");
    } else {
        let _ = writeln!(anstream::stderr(), "\x1b[1;33mwarning\x1b[0m: {text}");
    }
}

fn complain(error: &anyhow::Error) {
    let text = for_a_log(&format!("{error:#}"));
    if logs::are_json() && tracing::enabled!(Level::ERROR) {
        tracing::error!(event = "error", "{text}");
    } else {
        let _ = writeln!(anstream::stderr(), "\x1b[1;31merror\x1b[0m: {text}");
    }
}

fn for_a_log(text: &str) -> String {
    github::inert(&printable_lines(text))
}
