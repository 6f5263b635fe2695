//! Finds the files of a command's migrations, below the folder that it runs in.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use super::history::{ALEMBIC, DJANGO};
use crate::migrations::Command;
use crate::sql::Statement;
use crate::support::text::natural_key;

const DEEPEST: usize = 8;
const MOST_ENTRIES: usize = 100_000;
const LARGEST_FILE: u64 = 1 << 20;
/// Other people's code, and what a build has made.
const PASSED_OVER: &[&str] = &[
    "node_modules",
    "vendor",
    "site-packages",
    "__pycache__",
    "target",
    "deps",
    "_build",
    "build",
    "dist",
    "bin",
    "obj",
];
/// A folder with one of these in its name, or in that of a folder above it, may hold migrations.
const TELLING: &[&str] = &["migrat", "versions", "changelog", "deploy", "liquibase", "alembic", "sql", "db"];
const EXTENSIONS: &[&str] =
    &["py", "rb", "php", "cs", "js", "cjs", "mjs", "ts", "exs", "sql", "xml", "yaml", "yml", "json", "java", "go"];

const MIGRATION_FOLDERS: &[&str] = &["migrations", "migration", "migrate", "versions"];
const DATA_EXTENSIONS: &[&str] = &["xml", "yaml", "yml", "json"];
const MOST_WRITTEN_BYTES: usize = 2 << 20;

pub struct SourceFiles {
    history_table: Option<&'static str>,
    files: Vec<SourceFile>,
}

struct SourceFile {
    path: PathBuf,
    stem: String,
    /// An Alembic file's own, followed by those that it comes after.
    revisions: Vec<String>,
}

impl SourceFiles {
    pub fn below(folder: Option<&Path>, history_table: Option<&'static str>) -> Self {
        let top = folder.filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let (mut pending, mut files, mut entries) = (vec![(top.to_owned(), 0, true)], Vec::new(), 0);
        while let Some((folder, depth, may_hold)) = pending.pop().filter(|_| entries < MOST_ENTRIES) {
            for entry in folder.read_dir().into_iter().flatten().flatten() {
                entries += 1;
                let (path, name) = (entry.path(), entry.file_name().to_string_lossy().into_owned());
                let Ok(kind) = entry.file_type() else { continue };
                if kind.is_dir() && depth < DEEPEST && !name.starts_with('.') && !PASSED_OVER.contains(&name.as_str()) {
                    let is_telling = TELLING.iter().any(|part| name.to_lowercase().contains(part));
                    pending.push((path, depth + 1, is_telling || (may_hold && depth > 0)));
                } else if let Some((stem, extension)) = name.rsplit_once('.').filter(|_| kind.is_file() && may_hold)
                    && EXTENSIONS.contains(&extension)
                    && !stem.ends_with(".Designer")
                {
                    let is_alembics = history_table == Some(ALEMBIC) && extension == "py";
                    let revisions = if is_alembics { revisions(&read(&path)) } else { Vec::new() };
                    let path = path.strip_prefix(".").unwrap_or(&path).to_owned();
                    files.push(SourceFile { path, stem: stem.to_owned(), revisions });
                }
            }
        }
        files.sort_by_cached_key(|file| natural_key(&file.path.to_string_lossy()));
        Self { history_table, files }
    }

    /// None unless exactly one file fits. sqitch and golang-migrate have more for each migration than the one that
    /// runs.
    pub fn of(&self, migration: &str) -> Option<&Path> {
        let undoes = |file: &SourceFile| ["revert", "verify"].contains(&file.folder(1)) || file.stem.ends_with(".down");
        let fitting = self.files.iter().filter(|file| self.fits(file, migration) && !undoes(file));
        only(fitting).map(|file| file.path.as_path())
    }

    fn fits(&self, file: &SourceFile, migration: &str) -> bool {
        match self.history_table {
            Some(ALEMBIC) => file.revisions.first().is_some_and(|revision| revision == migration),
            // An application's label is its folder's name as a rule, and else the migration's name must be unique.
            Some(DJANGO) => migration.split_once('.').is_some_and(|(app, name)| {
                let has_folder = || self.files.iter().any(|other| other.folder(2) == app);
                file.stem == name && (file.folder(2) == app || (name != "0001_initial" && !has_folder()))
            }),
            _ => {
                // Liquibase begins with the file's path, and Doctrine with a namespace.
                let name =
                    migration.split("::").next().and_then(|it| it.rsplit(['/', '\\']).next()).unwrap_or_default();
                // TypeORM ends with the time that the file's name begins with.
                let version = &name[name.trim_end_matches(|c: char| c.is_ascii_digit()).len()..];
                let is_version = !version.is_empty() && (version.len() == name.len() || version.len() == 13);
                let own_version = file.stem.split(|c: char| !c.is_ascii_digit()).next().unwrap_or_default();
                let has_version =
                    !own_version.is_empty() && own_version.trim_start_matches('0') == version.trim_start_matches('0');
                file.stem == name || file.path.ends_with(name) && !name.is_empty() || (is_version && has_version)
            }
        }
    }

    /// The migration that the tool runs after these, where the files leave no doubt. `heads` are Alembic's revisions.
    pub fn next_after(&self, applied: &[&String], heads: &[&String]) -> Option<(String, &Path)> {
        if self.history_table == Some(ALEMBIC) {
            let follows = |file: &&SourceFile| match file.revisions.split_first() {
                Some((_, [])) => heads.is_empty(),
                Some((_, earlier)) => earlier.iter().any(|revision| heads.contains(&revision)),
                None => false,
            };
            return only(self.files.iter().filter(follows))
                .map(|file| (file.revisions[0].clone(), file.path.as_path()));
        }
        let done: HashSet<_> = applied.iter().filter_map(|name| self.of(name)).collect();
        let folders: HashSet<_> = done.iter().map(|path| path.parent()).collect();
        let is_django = self.history_table == Some(DJANGO);
        let pending = self.files.iter().filter(|file| {
            let is_numbered =
                file.stem.trim_start_matches("Version").trim_start_matches('V').starts_with(char::is_numeric);
            let is_beside = folders.contains(&file.path.parent())
                || ((is_django || folders.is_empty()) && file.folder(1).to_lowercase().starts_with("migrat"));
            is_numbered && is_beside && !file.stem.ends_with(".down") && !done.contains(file.path.as_path())
        });
        let pending: Vec<_> = pending.collect();
        let first = pending.first().filter(|first| pending.iter().all(|it| it.path.parent() == first.path.parent()))?;
        let name = if is_django { format!("{}.{}", first.folder(2), first.stem) } else { first.stem.clone() };
        Some((name, &first.path))
    }
}

impl SourceFile {
    /// The name of the folder that is so many levels above it.
    fn folder(&self, levels: usize) -> &str {
        self.path.iter().nth_back(levels).and_then(|name| name.to_str()).unwrap_or_default()
    }
}

/// What the user wrote: the command, the scripts that it names, and the latest migrations. Other files may hold rows, as
/// a snapshot or a fixture does.
pub fn written_texts(command: &Command) -> Vec<String> {
    let folder = command.folder.clone().unwrap_or_default();
    let named = command.shell.split(|c: char| c.is_whitespace() || "<;&|='\"".contains(c)).map(|it| folder.join(it));
    let migrations = SourceFiles::below(Some(&folder), None).files.into_iter().rev().filter(|file| {
        MIGRATION_FOLDERS.iter().any(|name| file.folder(1).eq_ignore_ascii_case(name))
            && file.stem.contains(|c: char| c.is_ascii_digit())
    });
    let is_code = |path: &PathBuf| {
        let extension = path.extension().and_then(|it| it.to_str()).unwrap_or_default();
        EXTENSIONS.contains(&extension) && !DATA_EXTENSIONS.contains(&extension) && path.is_file()
    };
    let mut bytes = 0;
    let texts = named.chain(migrations.map(|file| file.path)).filter(is_code).map(|path| read(&path));
    let texts = texts.take_while(|text| {
        bytes += text.len();
        bytes <= MOST_WRITTEN_BYTES
    });
    texts.chain([command.shell.clone()]).collect()
}

fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}

pub fn read(path: &Path) -> String {
    crate::support::text::read(path, LARGEST_FILE).unwrap_or_default()
}

/// The strings that an Alembic file assigns to `revision`, and then to `down_revision`.
fn revisions(source: &str) -> Vec<String> {
    let assigned = |name: &'static str| {
        let value = source.lines().find(|line| line.starts_with(name)).and_then(|line| line.split_once('='));
        value.into_iter().flat_map(|(_, value)| value.split(['\'', '"']).skip(1).step_by(2)).map(str::to_owned)
    };
    let own: Vec<_> = assigned("revision").collect();
    if own.is_empty() { own } else { own.into_iter().chain(assigned("down_revision")).collect() }
}

/// With the parts of each, so that `alter_column` and `dropColumn` share words with the SQL that they send.
fn words(text: &str) -> HashSet<String> {
    let mut parted = String::new();
    for character in text.chars() {
        let begins_a_part = character.is_uppercase() && parted.ends_with(char::is_lowercase);
        parted.extend(begins_a_part.then_some(' ').into_iter().chain([character]));
    }
    let whole = text.split(|c: char| !c.is_alphanumeric() && c != '_');
    let all = whole.chain(parted.split(|c: char| !c.is_alphanumeric()));
    all.filter(|word| !word.is_empty()).map(str::to_lowercase).collect()
}

/// The words of each line of a source file.
pub struct SourceLines(Vec<HashSet<String>>);

impl SourceLines {
    pub fn new(source: &str) -> Self {
        const SENDS_NOTHING: &[&str] = &["#", "//", "--", "import ", "from ", "use ", "class "];
        let is_code = |line: &str| !SENDS_NOTHING.iter().any(|it| line.starts_with(it));
        let lines = source.lines().take(2000).map(str::trim_start);
        Self(lines.map(|line| if is_code(line) { words(line) } else { HashSet::new() }).collect())
    }

    /// The first line that shares the most words with a statement, or else the file's first. A framework writes the
    /// SQL, so this is a guess.
    pub fn likeliest(&self, statement: &Statement) -> usize {
        // These two words begin most statements, and would lead each of them to an `alter_column`.
        let head = statement.excerpt.split_at_checked("alter table".len());
        let rest = head.filter(|(head, _)| head.eq_ignore_ascii_case("alter table")).map(|(_, rest)| rest);
        let own = words(rest.unwrap_or(&statement.excerpt));
        let shared =
            self.0.iter().enumerate().map(|(at, line)| (line.intersection(&own).count(), std::cmp::Reverse(at)));
        shared.max().map_or(1, |(_, at)| at.0 + 1)
    }
}

#[cfg(test)]
mod tests {
    use super::SourceLines;
    use crate::model::Flavour;
    use crate::rehearsal::command::sent_statements;

    #[test]
    fn a_statement_is_traced_to_the_call_that_sent_it() {
        let lines = SourceLines::new(
            "class AlterTableItemsAddColumnSize:
                op.add_column('items', sa.Column('size', sa.Integer))
                op.alter_column('items', 'size', nullable=False)
                queryRunner.dropColumn('items', 'size')",
        );
        let line =
            |clause| lines.likeliest(&sent_statements(Flavour::Postgres, &format!("ALTER TABLE items {clause}"))[0]);
        assert_eq!(
            ["ADD COLUMN size INTEGER", "ALTER COLUMN size SET NOT NULL", "DROP COLUMN size"].map(line),
            [2, 3, 4]
        );
    }
}
