//! A run that ends before its flags and its gate file are read leaves no earlier report standing for it.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::project;
use crate::gate::reports::files_of_unreadable;
use crate::report::{Format, ReportFile};

/// Reads the command line by itself, since the parser gives nothing of one that has a mistake.
pub fn withdraw_reports(gate_file: Option<&Path>) {
    let words: Vec<_> = std::env::args_os().skip(1).collect();
    if !words.iter().any(|word| word == "run") {
        return;
    }
    let value_of = |flag: &str| {
        words.iter().enumerate().rev().find_map(|(index, word)| {
            match word.as_bytes().strip_prefix(flag.as_bytes())? {
                [] => words.get(index + 1).map(PathBuf::from),
                [b'=', value @ ..] => Some(OsStr::from_bytes(value).into()),
                _ => None,
            }
        })
    };
    let has = |flags: &[&str]| flags.iter().any(|flag| value_of(flag).is_some());
    let (has_database, has_migrations) =
        (has(&["--snapshot", "--fetch", "--url"]), has(&["--migrations", "--command"]));
    let is_yaml = |path: &&Path| path.extension().is_some_and(|it| it == "yaml" || it == "yml");
    let is_no_gate_file = |pair: &&[OsString]| {
        ["--workload", "--next-workload"].iter().any(|flag| pair[0] == *flag) || pair[1].as_bytes().starts_with(b"--")
    };
    let mut others = words.windows(2).filter(|pair| !is_no_gate_file(pair)).map(|pair| Path::new(&pair[1]));
    let named = gate_file.or_else(|| others.find(is_yaml)).map(Path::to_owned);
    let usual = || project::gate_file(!has_database && !has_migrations).filter(|_| !has_database || !has_migrations);

    let mut files: BTreeMap<_, _> = named.or_else(usual).iter().flat_map(|file| files_of_unreadable(file)).collect();
    files.extend(Format::ALL.into_iter().filter_map(|format| Some((format, value_of(format.flag())?))));
    files.iter().for_each(|(format, path)| ReportFile::withdraw(path, *format));
}
