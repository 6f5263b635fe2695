//! Flags, commands and exit codes.

mod cache;
mod command_line;
mod demo;
mod exit;
mod fix;
mod flags;
mod init;
mod manual;
mod outputs;
mod plan;
mod project;
mod refused;
mod report;
mod request;
mod run;
mod twin;
mod watch;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use self::exit::Exit;
use self::flags::{Arguments, Command};
use crate::report::console::complain;
use crate::report::logs;
use crate::support::signals::Signals;
use crate::support::signals::StopSignal;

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
    command_line::note_overridden_flags();
    let exit = in_runtime(arguments.command).unwrap_or_else(|error| {
        complain(&error);
        Exit::of_error(&error)
    });
    exit.into()
}

fn in_runtime(command: Command) -> Result<Exit> {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    let exit = runtime.block_on(async {
        let mut signals = Signals::listen(leave_at_once)?;
        match command {
            Command::Run(flags) if flags.watch => watch::command(&mut signals).await,
            Command::Run(flags) => run::command(*flags, &mut signals).await,
            Command::Fix(flags) => fix::command(*flags, &mut signals).await,
            Command::Plan(flags) => plan::command(*flags, &mut signals).await,
            Command::Twin(flags) => twin::command(*flags, &mut signals).await,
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

fn leave_at_once(signal: StopSignal) -> ! {
    refused::withdraw_reports(None);
    std::process::exit(Exit::from(signal) as i32)
}
