//! Where a run's files are in their repository, which is how a code host knows them.

use std::path::{Path, PathBuf};

use crate::model::{Finding, Report, Repository};

/// The line that a finding is shown at.
pub struct Anchor<'a> {
    pub path: &'a str,
    pub line: usize,
    pub column: usize,
}

impl Repository {
    pub fn of(report: &Report, gate_file: Option<&Path>) -> Self {
        let here = std::env::current_dir().unwrap_or_default();
        let workspace = || std::env::var_os("GITHUB_WORKSPACE").and_then(|top| PathBuf::from(top).canonicalize().ok());
        let top = here.ancestors().find(|folder| folder.join(".git").exists()).map(Path::to_owned);
        let top = top.or_else(|| workspace().filter(|top| here.starts_with(top))).unwrap_or(here);
        let inside = |path: &Path| Some(path.canonicalize().ok()?.strip_prefix(&top).ok()?.display().to_string());

        let locations = report.findings.iter().flat_map(|finding| &finding.locations).map(|location| &location.path);
        let paths = locations.chain(report.migrations.iter().map(|migration| &migration.path));
        Self {
            gate_file: gate_file.and_then(inside),
            paths: paths
                .filter_map(|path| Some((path.clone(), inside(Path::new(path)).filter(|inner| inner != path)?)))
                .collect(),
        }
    }
}

impl Report {
    /// None for the SQL of a command, which is in no file.
    pub fn in_repository<'a>(&'a self, path: &'a str) -> Option<&'a str> {
        let is_of_command =
            self.tool.as_deref() == Some("command") && self.migrations.iter().any(|migration| migration.path == path);
        (!is_of_command).then(|| self.repository.paths.get(path).map_or(path, String::as_str))
    }

    /// The statement to blame, or else the top of the migration that the finding names.
    pub fn anchor<'a>(&'a self, finding: &'a Finding) -> Option<Anchor<'a>> {
        let (path, line, column) = match finding.locations.first() {
            Some(location) => (&location.path, location.line.max(1), location.column.max(1)),
            None => (&self.migrations.iter().find(|it| finding.objects.contains(&it.name))?.path, 1, 1),
        };
        Some(Anchor { path: self.in_repository(path)?, line, column })
    }
}
