//! Plans for a tool that is described as data: a `Layout`, and what a gate file cannot say about it.

use std::collections::HashSet;

use anyhow::Result;

use super::context::Context;
use super::history::{Signature, field, is_true};
use super::layout::{HistoryValue, Layout, Marker, Order, Sending, Transaction};
use super::listing::{Listing, MigrationFile, base_name, is_sql, leading_digits};
use super::plan::{Migration, Plan, Wrapping};
use super::rules::{ToolRules, not_sql};
use super::settings::Setting;
use crate::engine::Record;
use crate::model::Family;
use crate::sql::{Reader, Statement};
use crate::support::error::bad_input;
use crate::support::text::natural_key;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Up,
    Down,
}

/// What the tool does about a history that does not agree with the folder.
#[derive(Clone, Copy)]
pub enum Mismatch {
    Passes,
    Refused,
    /// Unless this setting has this value.
    RefusedUnless(&'static str, &'static str),
}

type ReadFile = fn(&Described, &Context, &MigrationFile, Direction) -> Result<Option<Migration>>;
type AmendPending = fn(&Context, &[MigrationFile], &mut Vec<&MigrationFile>, &mut Plan) -> Result<()>;

pub struct Described {
    pub layout: Layout,
    pub signature: Signature,
    pub is_for_postgres_only: bool,
    pub settings: &'static [Setting],
    /// A setting's name and value, and the transaction that it chooses in place of the layout's.
    pub transaction_settings: &'static [(&'static str, &'static str, Transaction)],
    /// A file with no up marker is run from its start; otherwise it is an error.
    pub may_lack_up_marker: bool,
    /// SQL for the history, with `{table}`, and in the last two `{version}`, `{name}` and `{previous}` version.
    /// The first is for PostgreSQL and for MySQL.
    pub create: [&'static str; 2],
    pub record: &'static str,
    pub forget: &'static str,
    /// A file that is not applied, before one that is.
    pub gap: Mismatch,
    /// Files that may fill a gap all the same.
    pub may_be_late: fn(&MigrationFile) -> bool,
    /// An applied migration that is not in the folder.
    pub missing_file: Mismatch,
    /// What is applied, as the history spells it.
    pub applied: fn(&Described, &Context) -> Result<Vec<String>>,
    pub amend_pending: AmendPending,
    /// None where the file has no such direction.
    pub read: ReadFile,
}

impl Described {
    /// A tool that only reads its history, and refuses nothing.
    pub fn new(layout: Layout) -> Self {
        Self {
            layout,
            signature: Signature::NONE,
            is_for_postgres_only: false,
            settings: &[],
            transaction_settings: &[],
            may_lack_up_marker: false,
            create: ["", ""],
            record: "",
            forget: "",
            gap: Mismatch::Passes,
            may_be_late: |_| false,
            missing_file: Mismatch::Passes,
            applied: Self::applied_by_column,
            amend_pending: |_, _, _, _| Ok(()),
            read: Self::read_by_markers,
        }
    }

    fn holds(&self) -> HistoryValue {
        self.layout.history.as_ref().map_or(HistoryValue::File, |rule| rule.holds)
    }

    fn version_and_name<'a>(&self, file: &'a str) -> Option<(&'a str, &'a str)> {
        self.layout.files.iter().find_map(|pattern| pattern.read(file))
    }

    pub fn applied_by_column(&self, context: &Context) -> Result<Vec<String>> {
        let history = &context.history;
        let Some(rule) = self.layout.history.as_ref().filter(|_| history.exists()) else { return Ok(Vec::new()) };
        let mut columns = rule.conditions.iter().map(|(column, _)| column).chain([&rule.column]);
        if let Some(column) = columns.find(|column| !history.columns.contains(column)) {
            let (table, has) = (&history.table, history.columns.join(", "));
            return Err(bad_input!(
                "`migrations.layout.history` names the column {column}, and {table} has only {has}"
            ));
        }
        let counts = |record: &&Record| {
            rule.conditions.iter().all(|(column, value)| match (field(record, column), value.as_str()) {
                (found, wanted) if found == wanted => true,
                (_, "true") => is_true(record, column),
                (found, "false") => ["f", "0", "\0"].contains(&found),
                _ => false,
            })
        };
        Ok(history.records.iter().filter(counts).filter_map(|record| record.get(&rule.column).cloned()).collect())
    }

    /// Whether each entry is applied. Refuses as the tool would if an applied one is not in the folder.
    fn are_applied(&self, context: &Context, entries: &[MigrationFile]) -> Result<Vec<bool>> {
        let rows = (self.applied)(self, context)?;
        let (are_applied, missing): (Vec<_>, _) = if self.holds() == HistoryValue::LatestVersion {
            let numbers = rows.iter().map(|row| row.trim().parse::<i128>()).collect::<Result<Vec<_>, _>>();
            let table = &context.history.table;
            let latest = numbers.map_err(|_| bad_input!("{table} has a version that is no number"))?.into_iter().max();
            let is_ahead = |latest: &i128| entries.iter().all(|entry| entry.number() < *latest);
            let are_applied = entries.iter().map(|entry| Some(entry.number()) <= latest).collect();
            (are_applied, latest.filter(is_ahead).map(|latest| latest.to_string()))
        } else {
            let applied: HashSet<_> = rows.iter().map(|row| unpadded(row)).collect();
            let listed: HashSet<_> = entries.iter().map(|entry| unpadded(&entry.version)).collect();
            let are_applied = entries.iter().map(|entry| applied.contains(unpadded(&entry.version))).collect();
            (are_applied, rows.iter().find(|row| !listed.contains(unpadded(row))).cloned())
        };
        let Some(missing) = missing.filter(|_| !context.listing.is_partial) else { return Ok(are_applied) };
        if let Some(way_out) = refused(context, self.missing_file) {
            return Err(context.refusal(&format!(
                "{missing} was applied and is missing from the folder; the history is ahead of the folder, so update \
                 the checkout{way_out}"
            )));
        } else if context.options.layout.is_some() && !are_applied.contains(&true) && !context.options.has_start() {
            return Err(bad_input!(
                "{} has rows and none of them names a file, so all files would run again; correct \
                 `migrations.layout.history`, or say what is new with --since or --from",
                context.history.table
            ));
        }
        Ok(are_applied)
    }

    /// The wrapping of a file that does not opt out.
    pub fn wrapping(&self, context: &Context) -> Wrapping {
        let chosen = self.transaction_settings.iter().find(|(name, value, _)| context.setting(name) == Some(value));
        match chosen.map_or(self.layout.transaction, |(.., transaction)| *transaction) {
            Transaction::File => Wrapping::Transaction,
            Transaction::Run => Wrapping::Shared,
            Transaction::None => Wrapping::None,
        }
    }

    pub fn read_by_markers(
        &self,
        context: &Context,
        entry: &MigrationFile,
        direction: Direction,
    ) -> Result<Option<Migration>> {
        let (layout, text) = (&self.layout, context.listing.text(&entry.file)?);
        let lines: Vec<_> = text.lines().collect();
        let find =
            |marker: &Option<Marker>| lines.iter().position(|line| marker.as_ref().is_some_and(|it| it.is(line)));
        let (up, down) = (find(&layout.up), find(&layout.down));
        let section =
            |own: usize, other: Option<usize>| own..other.filter(|other| *other >= own).unwrap_or(lines.len());
        let head = 0..up.map_or(0, |up| down.map_or(up, |down| down.min(up)));
        let range = match (direction, &layout.up, up, down) {
            (Direction::Down, ..) if layout.down_files.is_some() => 0..lines.len(),
            (Direction::Down, _, _, None) => return Ok(None),
            (Direction::Down, _, _, Some(down)) => section(down + 1, up),
            (Direction::Up, None, ..) => section(0, down),
            (Direction::Up, Some(_), Some(up), _) => section(up + 1, down),
            (Direction::Up, Some(_), None, _) if self.may_lack_up_marker => 0..lines.len(),
            (Direction::Up, Some(marker), None, _) => {
                return Err(context.mistake(&entry.file, 1, &format!("this file has no line `{}`", marker.text())));
            }
        };
        let unsent = context.split(&entry.file, &lines[head.clone()].join("\n"), 1, Reader::Server)?;
        if let Some(first) = unsent.first().filter(|_| !self.may_lack_up_marker) {
            let problem = "this statement is in no section, so it would not run; move it below the up marker";
            return Err(context.mistake(&entry.file, first.line, problem));
        }
        let is_opt_out = |line: &&str| layout.no_transaction.as_ref().is_some_and(|marker| marker.is(line));
        let opts_out = lines[head].iter().chain(&lines[range.clone()]).any(is_opt_out);
        // A marker need not be a comment.
        let script: Vec<_> = lines[range.clone()].iter().map(|line| if is_opt_out(line) { "" } else { line }).collect();
        let statements = statements(context, &entry.file, &script.join("\n"), range.start + 1, layout.send)?;
        let wrapping = if opts_out { Wrapping::None } else { self.wrapping(context) };
        Ok(Some(Migration { wrapping, ..context.migration(entry, statements) }))
    }

    /// Fills in one of the statements for the history. Each value is put in once, so that a name's own braces stay.
    fn history_sql(&self, context: &Context, template: &str, entry: &MigrationFile) -> Result<Vec<Statement>> {
        let name = self.version_and_name(&entry.file).unwrap_or_default().1;
        let fill = |piece: &str| match piece.split_once('}') {
            Some(("table", rest)) => context.table.clone() + rest,
            Some(("version", rest)) => context.dialect.text(&entry.version) + rest,
            Some(("name", rest)) => context.dialect.text(name) + rest,
            Some(("previous", rest)) => (entry.number() - 1).to_string() + rest,
            _ => piece.to_owned(),
        };
        context.sql(&template.split('{').map(fill).collect::<String>())
    }
}

fn statements(context: &Context, file: &str, script: &str, first_line: usize, send: Sending) -> Result<Vec<Statement>> {
    // Without `DELIMITER`, only MySQL's own reading keeps a trigger's `BEGIN ... END` together.
    let sets_delimiter = || script.lines().any(|line| line.trim_start().to_lowercase().starts_with("delimiter "));
    let by_client = send == Sending::Statements && (context.dialect.family() == Family::Postgres || sets_delimiter());
    let mut statements =
        context.split(file, script, first_line, if by_client { Reader::Client } else { Reader::Server })?;
    statements.iter_mut().for_each(|statement| statement.joined &= send == Sending::Whole);
    Ok(statements)
}

/// A history that keeps versions as numbers has lost their leading zeros.
fn unpadded(value: &str) -> &str {
    if leading_digits(value) == value { value.trim_start_matches('0') } else { value }
}

/// If the tool refuses: the words that name the setting which lets it pass, where there is one.
fn refused(context: &Context, mismatch: Mismatch) -> Option<String> {
    match mismatch {
        Mismatch::Passes => None,
        Mismatch::Refused => Some(String::new()),
        Mismatch::RefusedUnless(name, value) => (context.setting(name) != Some(value)).then(|| {
            format!(", or if the deploy allows this, set `migrations: {{ settings: {{ {name}: {value} }} }}`")
        }),
    }
}

impl ToolRules for Described {
    fn signature(&self) -> Signature {
        self.signature
    }

    fn list(&self, listing: &Listing) -> Result<Vec<MigrationFile>> {
        let files = listing.files.iter().filter(|file| !self.is_companion(file));
        let mut files: Vec<_> = files.filter_map(|file| Some((self.version_and_name(file)?.0, file))).collect();
        if self.layout.order == Order::Version {
            files.sort_by_cached_key(|(version, file)| {
                let number = if version.is_empty() { leading_digits(file) } else { version };
                (number.is_empty(), natural_key(number))
            });
        }
        let entry = |(version, file): (&str, &String)| {
            let in_history = match self.holds() {
                HistoryValue::Version | HistoryValue::LatestVersion => version,
                HistoryValue::File => file,
                HistoryValue::Stem => file.rsplit_once('.').map_or(file.as_str(), |(stem, _)| stem),
            };
            // `1_a/up.sql` goes by its folder.
            let folder = file.rsplit_once('/').filter(|_| !version.is_empty() && !base_name(file).contains(version));
            MigrationFile::new(folder.map_or(file.as_str(), |(folder, _)| folder), file, in_history)
        };
        Ok(files.into_iter().map(entry).collect())
    }

    fn plan(&self, context: &Context, entries: &[MigrationFile], plan: &mut Plan) -> Result<()> {
        let create = match context.dialect.family() {
            Family::Postgres => self.create[0],
            Family::Mysql => self.create[1],
        }
        .replace("{table}", &context.table);
        if !create.is_empty() && (self.signature.schema.is_some() || context.options.schema.is_some()) {
            let schema = format!("CREATE SCHEMA IF NOT EXISTS {}", context.dialect.name(&context.history.table.schema));
            context.create_history(
                plan,
                match context.dialect.family() {
                    Family::Postgres => &schema,
                    Family::Mysql => "",
                },
            )?;
        }
        context.create_history(plan, &create)?;

        let are_applied = self.are_applied(context, entries)?;
        let states = || entries.iter().zip(are_applied.iter().copied());
        let mut pending: Vec<_> =
            states().filter(|(it, is_applied)| it.is_wanted && !is_applied).map(|it| it.0).collect();
        (self.amend_pending)(context, entries, &mut pending, plan)?;
        let before_last_applied = &entries[..are_applied.iter().rposition(|is_applied| *is_applied).unwrap_or(0)];
        for entry in pending {
            let is_late = !(self.may_be_late)(entry) && before_last_applied.iter().any(|it| it.file == entry.file);
            if let Some(way_out) = refused(context, self.gap).filter(|_| is_late) {
                let problem = "is out of order: a later version is applied and it is not; renumber it";
                return Err(context.refusal(&format!("{} {problem}{way_out}", entry.file)));
            } else if !is_sql(&entry.file) && context.options.layout.is_none() {
                return Err(not_sql(&entry.file));
            }
            if let Some(mut migration) = (self.read)(self, context, entry, Direction::Up)? {
                migration.bookkeeping.last.extend(self.history_sql(context, self.record, entry)?);
                plan.migrations.push(migration);
            }
        }
        Ok(())
    }

    fn down(&self, context: &Context, entry: &MigrationFile, _: &[MigrationFile]) -> Result<Option<Migration>> {
        let down = match &self.layout.down_files {
            Some(pattern) => {
                let own = self.version_and_name(&entry.file).unwrap_or_default();
                let fits =
                    |(version, name): (&str, &str)| if version.is_empty() { name == own.1 } else { version == own.0 };
                let file = context.listing.files.iter().find(|file| pattern.read(file).is_some_and(fits));
                let Some(file) = file else { return Ok(None) };
                MigrationFile::new(file, file, &entry.version)
            }
            None => MigrationFile { name: format!("{} (down)", entry.name), ..entry.clone() },
        };
        let Some(mut migration) = (self.read)(self, context, &down, Direction::Down)? else { return Ok(None) };
        migration.bookkeeping.last.extend(self.history_sql(context, self.forget, entry)?);
        Ok(Some(migration))
    }

    fn is_companion(&self, file: &str) -> bool {
        self.layout.down_files.as_ref().is_some_and(|pattern| pattern.read(file).is_some())
    }

    fn settings(&self) -> &'static [Setting] {
        self.settings
    }

    fn works_in_schema_of_history(&self) -> bool {
        // With no history, `migrations.schema` can only mean where the migrations run.
        self.layout.history.is_none()
    }

    fn is_for_postgres_only(&self) -> bool {
        self.is_for_postgres_only
    }
}
