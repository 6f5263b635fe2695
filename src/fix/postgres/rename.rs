//! A rename as expand and contract. The new name is added beside the old one, as a view or as a copy of the column. A
//! later release takes that away again and runs the author's own statement, so that all that hangs on the original
//! stays.

use super::batches::backfill;
use super::catalog::Facts;
use super::column_type::{SyncTrigger, parts};
use super::index::{Build, definition_with};
use super::page_batches::MovedRows;
use super::retry::{lock_timeout, locking};
use crate::fix::parsed::Rename;
use crate::fix::rewrite::{Expansion, Placement, Rewrite};
use crate::fix::rewriter::Request;
use crate::sql::tokens::Token;

pub fn expand(request: &Request, facts: &Facts, rename: &Rename) -> Result<Rewrite, String> {
    let (column, new) = match rename {
        Rename::Table { new } => (None, new),
        Rename::Column { old, new } => (old.name(), new),
    };
    let (mut rewrite, undo) = match column {
        None => view(request, facts, new)?,
        Some(old) => copy_of_column(request, facts, old, new.text)?,
    };
    let before = ["BEGIN".to_owned(), lock_timeout(request.settings)];
    let after = [request.statement.whole().to_owned(), "COMMIT".to_owned()];
    rewrite.expansion = Some(Expansion {
        table: facts.before.table_name(),
        column: column.map(str::to_owned),
        new_name: new.name().unwrap_or_default().to_owned(),
        contract: before.into_iter().chain(undo).chain(after).collect(),
    });
    Ok(Rewrite { placement: Placement::InPlace, ..rewrite })
}

/// Also gives the statements that take it away.
fn view(request: &Request, facts: &Facts, new: &Token) -> Result<(Rewrite, Vec<String>), String> {
    let table = &facts.before;
    let has_invoker_rights = request.settings.server.version.is_some_and(|version| version.major >= 15);
    if table.has_row_security && !has_invoker_rights {
        return Err(format!("before PostgreSQL 15, a view would bypass the row security of {}", table.sql));
    }
    let view = format!("{}{}", table.prefix, new.text);
    let option = if has_invoker_rights { " WITH (security_invoker = true)" } else { "" };
    let mut statements = vec![
        format!("CREATE OR REPLACE VIEW {view}{option} AS SELECT * FROM {}", table.sql),
        format!("ALTER VIEW {view} OWNER TO {}", table.owner_sql),
    ];
    statements.extend(table.grants.iter().map(|grant| grant.on(None, &view)));
    statements.extend(table.columns.iter().flat_map(|it| it.grants.iter().map(|grant| grant.on(Some(&it.sql), &view))));
    let rewrite = Rewrite {
        summary: format!("adds {view} as a view of {}; the rename itself is for a later release", table.sql),
        swap: parts("The next version reads and writes the table through this view.", statements),
        locks: Some(table.sql.clone()),
        ..Rewrite::default()
    };
    Ok((rewrite, vec![format!("DROP VIEW {view}")]))
}

fn copy_of_column(request: &Request, facts: &Facts, old: &str, new: &str) -> Result<(Rewrite, Vec<String>), String> {
    let (settings, table) = (request.settings, &facts.before);
    let column = table.column(old).filter(|it| !it.is_generated && !table.has_relatives);
    let column = column.ok_or("a generated column, or one of a table with partitions, cannot be kept in step")?;
    let (name, stem, old) = (&table.sql, &column.name, &column.sql);
    // The table's own triggers know only the old name, so they run between these two.
    let take_over = format!(
        "    IF NEW.{new}::text IS DISTINCT FROM OLD.{new}::text THEN
        NEW.{old} := NEW.{new};
    END IF;"
    );
    let first = SyncTrigger::new(table, "0", stem, &take_over);
    let last = SyncTrigger::last(table, stem, &format!("    NEW.{new} := NEW.{old};"));
    let add = format!("ALTER TABLE {name} ADD COLUMN IF NOT EXISTS {new} {}", column.type_sql);
    let grants = column.grants.iter().map(|grant| grant.on(Some(new), name));
    let expand = [add].into_iter().chain(grants).chain(first.create).chain(last.create);
    let words = format!("{new} is a copy of {old}. Two triggers carry a write to either over to the other.");
    let mut prepare = vec![
        locking(settings, name, parts(&words, expand)),
        backfill(
            settings,
            facts,
            &format!("{new} = {old}"),
            &format!("{new} IS NULL AND {old} IS NOT NULL"),
            MovedRows::MeetATrigger,
        )?,
    ];
    for index in table.indexes.iter().filter(|index| index.columns.contains(stem)) {
        let build = Build::of(index, definition_with(index, &[(stem, new)]));
        prepare.extend(build.under_another_name(index, "renamed").steps(settings));
    }
    let notes = column
        .default
        .iter()
        .map(|_| format!("until the contract, a NULL that is inserted into {new} takes {old}'s default"));
    let rewrite = Rewrite {
        summary: format!("adds {new} as a copy of {old} that stays in step; the rename itself is for a later release"),
        prepare,
        moves_rows_of: Some(table.table_name()),
        notes: notes.collect(),
        ..Rewrite::default()
    };
    let drop = format!("ALTER TABLE {name} DROP COLUMN {new}");
    Ok((rewrite, first.drop.into_iter().chain(last.drop).chain([drop]).collect()))
}
