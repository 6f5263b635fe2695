//! After a usage error, deletes the old reports so that CI cannot reuse them.

use std::path::{Path, PathBuf};

use super::{command_line, project};
use crate::gate::reports::files_of_unreadable;
use crate::report::{Format, ReportFile};

pub fn withdraw_reports(gate_file: Option<&Path>) {
    let Some((_, given)) = command_line::unchecked().filter(|(command, _)| command == "run") else { return };
    let values = |flag: &str| given.get_raw(flag).into_iter().flatten().map(PathBuf::from);
    let has = |flags: &[&str]| flags.iter().any(|flag| given.contains_id(flag));
    let (has_database, has_migrations) = (has(&["snapshot", "fetch", "url"]), has(&["migrations", "command"]));
    // The value of an unknown flag is read as a gate file too.
    let is_yaml = |path: &PathBuf| path.extension().is_some_and(|it| it == "yaml" || it == "yml");
    let named = gate_file.map(Path::to_owned).or_else(|| values("file").find(is_yaml));
    let usual = || project::gate_file(!has_database && !has_migrations).filter(|_| !has_database || !has_migrations);

    let mut files = named.or_else(usual).map(|file| files_of_unreadable(&file)).unwrap_or_default();
    files.extend(Format::ALL.into_iter().filter_map(|format| Some((format, values(format.key()).next_back()?))));
    files.iter().for_each(|(format, path)| ReportFile::withdraw(path, *format));
}
