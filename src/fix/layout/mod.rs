//! Writes steps as each migration tool keeps them: its files, its versions and its switch for no transaction.

mod changes;
mod downs;
mod folder;
mod header;
mod in_place;
mod script;
mod temporary_copy;
mod versions;

use std::path::Path;
use std::time::Duration;

use anyhow::Result;

pub use self::changes::Changes;
pub use self::folder::MigrationsFolder;
pub use self::temporary_copy::{Staged, options_at};

use self::downs::Downs;
use self::script::Script;
use self::versions::Versions;
use super::draft::{Draft, DraftedFile};
use super::postgres;
use super::refusal::refusal;
use super::rewrite::{Part, Step, comment};
use super::row_change::is_harmful_twice;
use super::sequence::is_setting;
use crate::fix::tools::{is_sent_whole, mark_of_line_splitter};
use crate::migrations::{Migration, Plan, Tool, Wrapping};
use crate::model::Flavour;
use crate::sql::operation::Operation;
use crate::sql::{Dialect, Effect};

pub struct LaidOut {
    pub changes: Changes,
    /// For each pending migration, the names of those that stand in its place.
    pub names: Vec<Vec<String>>,
    pub notes: Vec<String>,
}

/// `took` has the time of each drafted file on the clone, once that is known. It changes only a comment.
pub fn lay_out(
    folder: MigrationsFolder,
    plan: &Plan,
    flavour: Flavour,
    draft: &Draft,
    took: &[Duration],
) -> Result<LaidOut> {
    let mut took = took.iter().copied();
    let mut layout = Layout { tool: plan.tool, dialect: Dialect(flavour), changes: Changes::none(folder.usable()?) };
    let (mut versions, mut names, mut notes) = (Versions::new(plan.tool), Vec::new(), Vec::new());
    for (position, migration) in plan.migrations.iter().enumerate() {
        let drafted = draft.files.get(&position);
        let files = drafted.map(|drafted| layout.cut(migration, &drafted.steps)).transpose()?.unwrap_or_default();
        let own = layout.changes.folder.relative(&migration.path)?;
        let paths = versions.paths(&own, files.len().max(1), &mut layout.changes)?;
        if paths[0] != own {
            notes.push(format!("{own} becomes {}, since the steps before it take its version", paths[0]));
        }
        if let Some(drafted) = drafted {
            let header = header::header(drafted, took.next(), files.len());
            let has_down = layout.write(migration, drafted, &header, &files, &paths)?;
            if has_down && !drafted.moves.expansions.is_empty() {
                let name = &migration.name;
                notes.push(format!(
                    "the down migration of {name} undoes the rename itself; move that to the contract's release"
                ));
            }
        }
        names.push(paths.iter().map(|path| name_of(migration, &own, path)).collect());
    }
    Ok(LaidOut { changes: layout.changes, names, notes })
}

/// The steps alone, as the text of one migration. None where the tool needs several.
pub fn as_one_file(tool: Tool, dialect: Dialect, migration: &Migration, steps: &[Step]) -> Option<String> {
    let mut layout = Layout { tool, dialect, changes: Changes::none(MigrationsFolder::of_file(&migration.path)) };
    let [steps] = layout.cut(migration, steps).ok()?[..] else { return None };
    let (mut head, tail) = match mark_of_line_splitter(tool) {
        Some(mark) => (format!("-- {mark} Up\n"), ""),
        None if tool == Tool::Dbmate => ("-- migrate:up\n".into(), "-- migrate:down\n"),
        None => (String::new(), ""),
    };
    let has_no_transaction = layout.needs_commits(steps);
    if has_no_transaction {
        head = layout.switch_transaction_off(&head, migration.path.file_name()?.to_str()?).ok()?;
    }
    for file in layout.changes.listed() {
        let (line, name) = (file.new.as_ref()?.lines().last()?, file.path.rsplit('/').next()?);
        head += &comment(&format!("Put `{line}` in {name} beside this file."));
    }
    Some(head + &Script { tool, dialect, has_no_transaction, settings: &[], steps }.render() + tail)
}

/// A tool names a migration by its file or by its folder.
fn name_of(migration: &Migration, own: &str, path: &str) -> String {
    let part = own.split('/').position(|part| part == migration.name);
    match part.and_then(|at| path.split('/').nth(at)) {
        Some(name) => name.to_owned(),
        None if path == own => migration.name.clone(),
        None => path.to_owned(),
    }
}

struct Layout {
    tool: Tool,
    dialect: Dialect,
    changes: Changes,
}

impl Layout {
    fn is_postgres(&self) -> bool {
        self.dialect.0 == Flavour::Postgres
    }

    fn needs_commits(&self, steps: &[Step]) -> bool {
        self.is_postgres() && !matches!(steps, [only] if only.is_transaction)
    }

    /// Groups the steps into files, so that a file that was interrupted can always be run again from its top.
    fn cut<'a>(&self, migration: &Migration, steps: &'a [Step]) -> Result<Vec<&'a [Step]>> {
        let (tool, name) = (self.tool, &migration.name);
        if migration.wrapping == Wrapping::Shared && self.needs_commits(steps) {
            return Err(refusal!(
                "{tool} runs all pending migrations in one transaction, and the fix for {name} must commit as it goes; \
                 make that change in a deploy step of its own"
            ));
        }
        let is_repeatable_script = tool == Tool::Flyway && name.starts_with("R__");
        let stays_one_file =
            tool == Tool::Drizzle || is_repeatable_script || (tool == Tool::Plain && self.changes.folder.is_one_file());
        // In a transaction of the tool's, a step and its row in the history commit together.
        let needs_own_file = |step: &Step| {
            self.is_postgres()
                && (is_sent_whole(tool) || (tool != Tool::Plain && step.is_transaction && !step.is_repeatable))
        };
        let goes_on =
            |a: &Step, b: &Step| stays_one_file || (a.is_repeatable && !needs_own_file(a) && !needs_own_file(b));
        let files: Vec<_> = steps.chunk_by(goes_on).collect();
        let goes_on_after_one = stays_one_file && steps.iter().rev().skip(1).any(|step| !step.is_repeatable);
        let mut work = migration.statements.iter().filter(|it| it.effect != Effect::Ends);
        if let Some(statement) =
            work.next_back().and_then(|_| work.find(|it| is_harmful_twice(it))).filter(|_| goes_on_after_one)
        {
            return Err(refusal!(
                "the fix for {name} must stay one file, and a second run after an interruption would repeat line {}; \
                 point --migrations at a folder, or give that statement a migration of its own",
                statement.line
            ));
        }
        if files.len() > 1 && self.changes.folder.is_one_file() {
            return Err(refusal!(
                "the fix for {name} takes {} migrations; point --migrations at its folder",
                files.len()
            ));
        }
        Ok(files)
    }

    /// The first file keeps the author's down migration, which undoes all of them. Tells whether there is one.
    fn write(
        &mut self,
        migration: &Migration,
        DraftedFile { source, moves, .. }: &DraftedFile,
        header: &str,
        files: &[&[Step]],
        paths: &[String],
    ) -> Result<bool> {
        let (tool, count) = (self.tool, files.len());
        let first = name_of(migration, &self.changes.folder.relative(&migration.path)?, &paths[0]);
        let has_down_file = down_path(tool, &paths[0]).is_some_and(|down| self.changes.has(&down));
        let down_file = down_path(tool, &paths[0]).and_then(|path| Some((self.changes.text(&path)?, path)));
        let authors_down = down_file.as_ref().map_or(&source.down, |(text, _)| text);
        let authors_down = self.dialect.parse_code(authors_down.trim_start_matches('\u{feff}')).inner;
        // No other statement may share a query with `CONCURRENTLY`.
        let needs_all_steps =
            !moves.rows_of.is_empty() && !authors_down.is_empty() && !authors_down.iter().any(Operation::is_concurrent);
        let downs = Downs { first: &first, count, needs_all_steps };
        if let Some((text, path)) = &down_file {
            self.changes.write(path, downs.of_first_step(text), false)?;
        }
        // goose's and diesel's switch also holds for the down migration, which may need it.
        let had_no_transaction =
            migration.wrapping == Wrapping::None && matches!(tool, Tool::Goose | Tool::Diesel | Tool::Flyway);
        let mut settings: Vec<Part> = Vec::new();
        for (at, (steps, path)) in files.iter().zip(paths).enumerate() {
            let has_no_transaction = self.needs_commits(steps) || (had_no_transaction && at == 0);
            let nothing = downs.of_step(at);
            let opening = match at {
                0 => match source.comments.first().filter(|own| !own.is_empty()) {
                    Some(own) => format!("{own}\n{header}"),
                    None => header.to_owned(),
                },
                _ => format!("-- Step {} of {count} of {first}.\n{}", at + 1, source.directives()),
            };
            let has_own_session =
                self.is_postgres() && !is_sent_whole(tool) && steps.iter().any(|it| !it.is_transaction);
            let locked = has_own_session.then(|| postgres::around_file(path, steps));
            let steps = locked.as_deref().unwrap_or(steps);
            let script = Script { tool, dialect: self.dialect, has_no_transaction, settings: &settings, steps };
            let closing = if at + 1 == count { source.closing_comments.as_str() } else { "" };
            let body = format!("{opening}{}{}{closing}", if opening.is_empty() { "" } else { "\n" }, script.render());
            let (head, down) = match mark_of_line_splitter(tool) {
                _ if at == 0 => (source.head.clone(), downs.of_first_step(&source.down)),
                _ if tool == Tool::Dbmate => ("-- migrate:up\n".into(), format!("-- migrate:down\n{nothing}")),
                Some(mark) if source.down.is_empty() => (format!("-- {mark} Up\n"), String::new()),
                Some(mark) => (format!("-- {mark} Up\n"), format!("-- {mark} Down\n{nothing}")),
                _ => (String::new(), String::new()),
            };
            let head = if has_no_transaction { self.switch_transaction_off(&head, path)? } else { head };
            let text = format!("{head}{body}{}{down}", if down.is_empty() { "" } else { "\n" });
            self.changes.write(path, source.with_its_line_ends(&text), at > 0)?;
            if let Some(down) = down_path(tool, path).filter(|_| has_down_file && at > 0) {
                self.changes.write(&down, source.with_its_line_ends(&nothing), true)?;
            }
            let is_authors = |part: &&Part| migration.statements.iter().any(|statement| statement.sql == part.sql);
            let own = steps.iter().flat_map(|step| &step.parts).filter(is_authors);
            if !(self.is_postgres() && is_sent_whole(tool)) {
                settings.extend(own.filter(|it| is_setting(self.dialect, &it.sql)).map(|it| Part::new("", &it.sql)));
            }
        }
        Ok(has_down_file || source.down.lines().count() > 1)
    }

    /// Gives the file's new head.
    fn switch_transaction_off(&mut self, head: &str, path: &str) -> Result<String> {
        let mut set = |file: String, key: &str, line: &str| {
            let old = self.changes.text(&file).unwrap_or_default();
            let others: String =
                old.lines().filter(|it| !it.trim_start().starts_with(key)).map(|it| format!("{it}\n")).collect();
            self.changes.write(&file, format!("{others}{line}\n"), false).map(|()| head.to_owned())
        };
        match self.tool {
            Tool::Plain => Ok(format!("-- migration-gate: no-transaction\n{head}")),
            Tool::Sqlx => Ok(format!("-- no-transaction\n{head}")),
            Tool::Goose if !head.to_lowercase().contains("no transaction") => {
                Ok(format!("-- +goose NO TRANSACTION\n{head}"))
            }
            Tool::Dbmate if !head.contains("transaction:false") => {
                Ok(format!("{} transaction:false\n", head.replace(" transaction:true", "").trim_end()))
            }
            Tool::SqlMigrate if !head.contains("notransaction") => Ok(format!("{} notransaction\n", head.trim_end())),
            Tool::Flyway => set(format!("{path}.conf"), "executeInTransaction", "executeInTransaction=false"),
            Tool::Diesel => set(beside(path, "metadata.toml"), "run_in_transaction", "run_in_transaction = false"),
            _ => Ok(head.to_owned()),
        }
    }
}

fn beside(path: &str, name: &str) -> String {
    Path::new(path).with_file_name(name).to_string_lossy().into_owned()
}

/// Where a tool has no down migrations, teams keep one beside the file.
fn down_path(tool: Tool, path: &str) -> Option<String> {
    match tool {
        Tool::Dbmate | Tool::Goose | Tool::SqlMigrate => None,
        Tool::Diesel | Tool::Prisma => Some(beside(path, "down.sql")),
        Tool::Flyway => Some(beside(path, &format!("U{}", path.rsplit('/').next()?.strip_prefix('V')?))),
        _ => Some(format!("{}.down.sql", path.rsplit_once('.')?.0.trim_end_matches(".up"))),
    }
}
