//! The command line, which every user of the machine can list. One that has a password in it is started again with
//! that word in the environment, which they cannot read.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;

use clap::builder::Resettable;
use clap::error::ContextKind;
use clap::{Arg, ArgAction, ArgMatches, CommandFactory, value_parser};

use super::flags::Arguments;
use crate::report::console::note;
use crate::support::secret;

/// A process keeps its id when it starts again, and its children have others.
fn variable(index: usize) -> String {
    format!("MIGRATION_GATE_WORD_{}_{index}", std::process::id())
}

/// As the user wrote them.
pub fn words() -> impl Iterator<Item = OsString> {
    std::env::args_os().enumerate().map(|(index, word)| std::env::var_os(variable(index)).unwrap_or(word))
}

/// Returns only where there is nothing to hide, or the program cannot be started again.
pub fn hide_passwords() {
    let (Ok(program), Some(name)) = (std::env::current_exe(), std::env::args_os().next()) else { return };
    let mut again = Command::new(program);
    again.arg0(name);
    for (index, word) in std::env::args_os().enumerate().skip(1) {
        let is_hidden = std::env::var_os(variable(index)).is_some();
        let masked = word.to_str().map(secret::masked).filter(|masked| !is_hidden && word != **masked);
        match masked {
            Some(masked) => again.arg(masked).env(variable(index), word),
            None => again.arg(word),
        };
    }
    if again.get_envs().len() > 0 {
        let _ = again.exec();
    }
}

/// The command, and every value that each of its flags was given. Values are not checked, and unknown flags are left out.
pub fn unchecked() -> Option<(String, ArgMatches)> {
    let lenient = |flag: Arg| match flag.get_action() {
        ArgAction::Set | ArgAction::Append => {
            let most = if flag.is_positional() { usize::MAX } else { 1 };
            flag.action(ArgAction::Append).num_args(0..=most).value_parser(value_parser!(OsString))
        }
        _ => flag,
    };
    let mut program = Arguments::command()
        .mut_args(lenient)
        .mut_subcommands(|command| command.mut_args(|flag| lenient(flag).conflicts_with(Resettable::Reset)));
    let mut words: Vec<_> = words().collect();
    // clap reads no further than a flag that it does not know.
    while let Err(error) = program.try_get_matches_from_mut(&words)
        && let Some(unknown) = error.get(ContextKind::InvalidArg).map(ToString::to_string)
        && let Some(at) = words.iter().position(|word| word.to_string_lossy().split('=').next() == Some(&unknown))
    {
        words.remove(at);
    }
    program.ignore_errors(true).try_get_matches_from(words).ok()?.remove_subcommand()
}

/// A later flag overrides an earlier one, so that a script can add to a command line. This says so, without the values,
/// which may have passwords.
pub fn note_overridden_flags() {
    let (program, Some((command, given))) = (Arguments::command(), unchecked()) else { return };
    let flags = program.find_subcommand(command).into_iter().flat_map(clap::Command::get_arguments);
    for flag in flags.filter(|flag| matches!(flag.get_action(), ArgAction::Set)) {
        let values: Vec<_> = given.get_raw(flag.get_id().as_str()).into_iter().flatten().collect();
        if let Some(name) = flag.get_long().filter(|_| values.iter().any(|value| Some(value) != values.last())) {
            note(&format!("--{name} is given {} times, and only the last one counts", values.len()));
        }
    }
}
