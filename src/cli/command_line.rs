//! The command line, which every user of the machine can list. One that has a password in it is started again with
//! that word in the environment, which they cannot read.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;

use clap::{ArgAction, CommandFactory};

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

/// A later flag overrides an earlier one, so that a script can add to a command line. This says so, without the values,
/// which may have passwords.
pub fn note_overridden_flags() {
    let words: Vec<_> = words().skip(1).map(|word| word.to_string_lossy().into_owned()).collect();
    let program = Arguments::command();
    let Some(command) = words.iter().find_map(|word| program.find_subcommand(word)) else { return };
    let single = command.get_arguments().filter(|flag| matches!(flag.get_action(), ArgAction::Set));
    for name in single.filter_map(|flag| flag.get_long()) {
        let value_at = |(index, word): (usize, &String)| match word.strip_prefix("--")?.strip_prefix(name)? {
            "" => words.get(index + 1).cloned(),
            rest => rest.strip_prefix('=').map(str::to_owned),
        };
        let values: Vec<_> = words.iter().enumerate().filter_map(value_at).collect();
        if values.iter().any(|value| Some(value) != values.last()) {
            note(&format!("--{name} is given {} times, and only the last one counts", values.len()));
        }
    }
}
