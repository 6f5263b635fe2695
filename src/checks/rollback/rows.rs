//! The rows and values that a rollback has not brought back.

use anyhow::{Context as _, Result};

use crate::checks::requests::{Action, Requests, Write, WriteKind, Writes};
use crate::checks::rows::{
    ComparedColumn, Comparison, Differences, HashedRows, Precision, RecordFile, Scan, ScannedColumn, sources,
};
use crate::checks::{Context, Outcome, Outcomes};
use crate::engine::{Client, Column, Relation, Schema};
use crate::migrations::Rollback;
use crate::model::TableName;
use crate::rehearsal::StatementId;
use crate::sql::{Dialect, Identifiers, Statement};
use crate::support::text::counted;

pub struct OriginalRows(Vec<OriginalTable>);

struct OriginalTable {
    name: TableName,
    rows: HashedRows,
    /// The release or its rollback may do more to it than add columns and indexes.
    is_at_risk: bool,
}

/// What committing queries, tracked writes and standalone migrations do to a table, which no rollback undoes.
struct LastingWrites<'a> {
    table: &'a Relation,
    writes: &'a [Write],
    /// They may do more than `writes` shows, or no key tells their rows from the others.
    may_be_anything: bool,
}

fn requests<'a>(dialect: Dialect, statements: impl Iterator<Item = &'a Statement>, schema: &Schema) -> Requests {
    Requests::read(dialect, statements.map(|it| (StatementId::default(), &*it.parsed)), schema)
}

/// Whether they drop, replace or convert the table or one of the columns that it had.
fn may_rebuild(requests: &Requests, table: &Relation) -> bool {
    requests.removes_partition(&table.name)
        || requests.history(&table.name).has(|action| match action {
            Action::DropColumn(column) | Action::RenameColumn(column, _) | Action::Redefine { column, .. } => {
                table.column(column).is_some()
            }
            Action::Drop | Action::Rename(_) | Action::ConvertCharset | Action::AlterIgnoringDuplicates => true,
            _ => false,
        })
}

async fn scan(
    session: &mut dyn Client,
    table: &Relation,
    columns: &[&Column],
    file: &RecordFile,
) -> Result<HashedRows> {
    let dialect = session.dialect();
    let columns = columns.iter().map(|column| ScannedColumn::of(dialect, column)).collect();
    Scan { sources: sources(dialect, table, &table.heaps), columns, updated_if: None }.run(session, file).await
}

impl OriginalRows {
    /// Of the tables that the release or its rollback names or writes to. A command or dynamic SQL may write to any.
    pub async fn read(session: &mut dyn Client, context: &Context, rollback: &Rollback) -> Result<Self> {
        let (plan, schema, dialect) = (context.plan(), &*context.before, session.dialect());
        let undone = plan.migrations.iter().enumerate().filter(|(file, _)| !rollback.standalone.contains(file));
        let statements = undone.map(|(_, it)| it).chain(&rollback.plan.migrations).flat_map(|it| &it.statements);
        let (named, requests) = (Identifiers::of(statements.clone()), requests(dialect, statements, schema));
        let writes = Writes::of(&requests, dialect, &[schema]);
        let is_unpredictable = plan.command.is_some() || rollback.plan.command.is_some() || requests.has_dynamic_sql;
        let (file, mut tables) = (RecordFile::new().context("cannot create a temporary file; set TMPDIR")?, Vec::new());
        for table in schema.relations.values().filter(|it| it.is_table()) {
            let is_at_risk = is_unpredictable || !writes.to(&table.name).is_empty() || may_rebuild(&requests, table);
            if is_at_risk || named.contains(&table.name.table) {
                let columns: Vec<_> = table.columns.iter().filter(|column| !column.is_generated).collect();
                let rows = scan(session, table, &columns, &file).await?;
                tables.push(OriginalTable { name: table.name.clone(), rows, is_at_risk });
            }
        }
        Ok(Self(tables))
    }

    pub async fn compare(
        self,
        session: &mut dyn Client,
        context: &Context,
        now: &Schema,
    ) -> Result<Outcomes<(String, String)>> {
        let (before, dialect, mut outcomes) = (&*context.before, session.dialect(), Outcomes::default());
        let queries = context.apps.iter().flat_map(|app| &app.queries).filter(|query| query.query.commits);
        let committed = queries.flat_map(|query| query.committed_rows()).map(|(statement, _)| statement);
        let lasting = requests(dialect, committed.chain(super::standalone_statements(context.plan())), before);
        let mut writes = Writes::of(&lasting, dialect, &[before, now]);
        // Tracked rows are taken out again, but not what triggers made of them.
        let is_tracked =
            |name: &&TableName| context.settings.tracked.iter().any(|it| it.table.matches(&name.to_string()));
        before.relations.keys().filter(is_tracked).for_each(|name| writes.add_effects_of_writing(name));

        for OriginalTable { name, rows, is_at_risk } in self.0 {
            // A table that is missing is among the schema's differences.
            let new = now.relations.get(&name).filter(|it| it.is_table());
            let Some((table, new)) = before.relations.get(&name).zip(new) else { continue };
            let (columns, has_key, differences) = compare(session, rows, table, new).await?;
            let writes = writes.to(&name);
            let may_be_anything =
                lasting.has_dynamic_sql || may_rebuild(&lasting, table) || (!has_key && !writes.is_empty());
            let found = LastingWrites { table, writes, may_be_anything }.judge(&columns, &differences);
            if is_at_risk && found.iter().any(Option::is_none) {
                let why = "a committing query or a standalone migration changes its rows too, \
                    so it is not known whether the rollback brings them all back";
                outcomes.add(&name, Outcome::NotChecked(why.into()));
            }
            outcomes.found.extend(found.into_iter().flatten());
        }
        Ok(outcomes)
    }
}

/// Gives the compared columns, and whether a key is among them. One that is gone, or has another type, is among the
/// schema's differences.
async fn compare<'a>(
    session: &mut dyn Client,
    before: HashedRows,
    old: &Relation,
    new: &'a Relation,
) -> Result<(Vec<&'a Column>, bool, Differences)> {
    let kept = before.columns.iter().enumerate().filter_map(|(at, name)| {
        Some((at, new.column(name).filter(|it| old.column(name).is_some_and(|old| old.type_name == it.type_name))?))
    });
    let (positions, columns): (Vec<_>, Vec<_>) = kept.unzip();
    let position = |at: usize| columns.iter().position(|it| it.name == old.columns[at].name);
    let key: Option<Vec<_>> = old.addresses().find_map(|key| key.into_iter().map(position).collect());
    let compared = |(after, before)| ComparedColumn {
        before,
        after,
        precision: Precision::Spelling,
        is_set: false,
        counts_as_update: true,
    };
    let (has_key, file) = (key.is_some(), RecordFile::new().context("cannot create a temporary file; set TMPDIR")?);
    let comparison = Comparison {
        before,
        after: scan(session, new, &columns, &file).await?,
        columns: positions.into_iter().enumerate().map(compared).collect(),
        key,
        key_may_change: false,
        is_copy: false,
        pairs_unmatched_rows: true,
        missing: Vec::new(),
    };
    Ok((columns, has_key, comparison.run().await?))
}

impl LastingWrites<'_> {
    fn have(&self, is_it: impl Fn(&Write) -> bool) -> bool {
        self.may_be_anything || self.writes.iter().any(is_it)
    }

    fn may_set(&self, column: &Column) -> bool {
        let is_set_by_server = column.is_set_on_update || self.table.has_triggers;
        self.have(|write| write.updates(&[column.name.to_lowercase()]))
            || (is_set_by_server && self.have(|write| matches!(write.kind, WriteKind::Update(_))))
            || (self.have(Write::deletes) && self.have(|write| write.kind == WriteKind::Insert))
    }

    /// Each difference as its object and its words, or None where these writes may have made it.
    fn judge(&self, columns: &[&Column], differences: &Differences) -> Vec<Option<(String, String)>> {
        let (table, mut found) = (&self.table.name, Vec::new());
        let of_rows = [
            (differences.deleted, "lacks", "that it had", self.have(Write::deletes)),
            (differences.inserted, "has", "that it did not have", self.have(|it| it.kind == WriteKind::Insert)),
        ];
        for (rows, verb, which, is_explained) in of_rows.into_iter().filter(|(rows, ..)| *rows > 0) {
            let words = format!("{table} {verb} {} {which}", counted(rows as usize, "row"));
            found.push((!is_explained).then(|| (table.to_string(), words)));
        }
        let changed =
            columns.iter().zip(&differences.columns).filter(|(_, it)| it.counts.lost() + it.counts.filled > 0);
        let known = found.len();
        for (column, _) in changed {
            let object = format!("{table}.{}", column.name);
            found.push((!self.may_set(column)).then(|| (object.clone(), format!("{object} has other values"))));
        }
        // Without a key, values that only changed places show in no column.
        if differences.updated > 0 && found.len() == known {
            found.push((!self.may_be_anything).then(|| (table.to_string(), format!("{table} has other rows"))));
        }
        found
    }
}
