//! Scripts that start a Python migrator on the clone, for projects whose settings read no variable.

use std::path::{Path, PathBuf};

/// The variable that a command finds each by, its file's name, and its text.
const LAUNCHERS: [(&str, &str, &str); 2] = [
    ("MIGRATION_GATE_DJANGO", "django_on_clone.py", include_str!("django_on_clone.py")),
    ("MIGRATION_GATE_SQLALCHEMY", "sqlalchemy_on_clone.py", include_str!("sqlalchemy_on_clone.py")),
];

/// Gives the variables that lead to them.
pub fn write_into(folder: &Path) -> std::io::Result<Vec<(&'static str, PathBuf)>> {
    let write =
        |(variable, name, text)| std::fs::write(folder.join(name), text).map(|()| (variable, folder.join(name)));
    LAUNCHERS.into_iter().map(write).collect()
}
