//! A rename as expand and contract. The new name is added beside the old one, as a view or as a copy of the column. A
//! later release takes that away again and runs the author's own statement, so that all that hangs on the original
//! stays.

use super::backfill::{MovedRows, backfill};
use super::facts::Facts;
use super::grants;
use super::guard::Topic;
use super::index::{self, Build};
use super::preconditions::{may_create_beside, stop_if};
use super::quoting::{do_block, literal};
use super::retry::{in_one_transaction, locking};
use super::sync_trigger::{Body, SyncTrigger, refuse_a_further_column};
use crate::engine::AttachmentKind;
use crate::fix::operations::Rename;
use crate::fix::request::Request;
use crate::fix::rewrite::{Expansion, Part, Placement, Rewrite, parts};
use crate::sql::operation::Name;

pub fn expand(request: &Request, facts: &Facts, rename: &Rename) -> Result<Rewrite, String> {
    let (rewrite, undo) = match rename.column {
        None => view(request, facts, rename.to)?,
        Some(old) => copy_of_column(request, facts, &old.name, &rename.to.text)?,
    };
    let contract = in_one_transaction(request.settings, undo.into_iter().chain([request.statement.text().to_owned()]));
    let expansion = Some(Expansion::new(&facts.before.name, rename, contract));
    Ok(Rewrite { placement: Placement::InPlace, expansion, ..rewrite })
}

/// Also gives the statements that take it away.
fn view(request: &Request, facts: &Facts, new: &Name) -> Result<(Rewrite, Vec<String>), String> {
    let table = &facts.before;
    let has_invoker_rights = request.settings.server.version.is_some_and(|version| version.major >= 15);
    if table.attached(AttachmentKind::RowSecurity).next().is_some() && !has_invoker_rights {
        return Err(format!("before PostgreSQL 15, a view would bypass the row security of {}", table.sql()));
    }
    let view = format!("{}{}", table.details.prefix, new.text);
    let option = if has_invoker_rights { " WITH (security_invoker = true)" } else { "" };
    let mut statements = vec![
        format!("CREATE VIEW {view}{option} AS SELECT * FROM {}", table.sql()),
        grants::give_to_owner_of(table.sql(), &format!("VIEW {view}")),
        grants::copy_of_relation(table.sql(), &view),
        grants::copy_of_columns(table.sql(), &view, None),
    ];
    if !has_invoker_rights {
        let is_secured =
            format!("(SELECT relrowsecurity FROM pg_class WHERE oid = {}::regclass)", literal(table.sql()));
        let message =
            "A view would bypass the row security of the table; run migration-gate fix again, on a new snapshot";
        statements.insert(0, stop_if(&is_secured, message));
    }
    let rewrite = Rewrite {
        summary: format!("adds {view} as a view of {}; the rename itself is for a later release", table.sql()),
        swap: parts("The next version reads and writes the table through this view.", statements),
        locks: Some(table.sql().to_owned()),
        runs_once: true,
        rights: vec![may_create_beside(table)],
        notes: vec![format!(
            "until the contract {view} is a view, so COPY, TRUNCATE and ON CONFLICT ON CONSTRAINT work only by the old name"
        )],
        ..Rewrite::default()
    };
    Ok((rewrite, vec![format!("DROP VIEW {view}")]))
}

fn copy_of_column(request: &Request, facts: &Facts, old: &str, new: &str) -> Result<(Rewrite, Vec<String>), String> {
    let (settings, table) = (request.settings, &facts.before);
    let column = table.column(old).filter(|it| !it.is_generated && !table.has_relatives());
    let column = column.ok_or("a generated column, or one of a table with partitions, cannot be kept in step")?;
    let (name, stem, old) = (table.sql(), &column.name, &column.details.sql);
    let indexes: Vec<_> = table.indexes.iter().filter(|index| index.details.columns.contains(stem)).collect();
    if let Some(unique) = indexes.iter().find(|index| index.is_unique) {
        return Err(format!(
            "the copy of {old} would need its own {}, and an upsert's ON CONFLICT covers only one of two unique \
             indexes, so concurrent upserts would fail",
            unique.details.sql
        ));
    } else if let Some(trigger) = table.triggers().iter().find(|trigger| trigger.details.columns.contains(stem)) {
        return Err(format!(
            "the trigger {} fires on UPDATE OF {old}, and would miss a write to {new}",
            trigger.details.sql
        ));
    } else if table.has_a_domain_in(column) {
        return Err(format!(
            "the default and the rules of the domain {} would hold for the copy at once",
            column.details.type_sql
        ));
    }
    refuse_a_further_column(request, facts)?;
    let guard = facts.guard(
        &[Topic::Columns, Topic::Dependents, Topic::Triggers, Topic::ChildrenAndPublications, Topic::Routines],
        vec![stem],
    );
    let tag = guard.tag(request.statement.text());
    // The table's own triggers know only the old name, so they run between these two.
    let take_over = format!(
        "    IF NEW.{new}::text IS DISTINCT FROM OLD.{new}::text THEN
        NEW.{old} := NEW.{new};
    END IF;"
    );
    let first = SyncTrigger::new(table, "0", stem, &tag, Body { code: &take_over, pins_settings: false });
    let copy = format!("    NEW.{new} := NEW.{old};");
    let last = SyncTrigger::last(table, stem, &tag, Body { code: &copy, pins_settings: false });
    let missing = format!("{new}::text IS DISTINCT FROM {old}::text");
    let filling =
        backfill(request, facts, &format!("{new} = {old}"), &missing, MovedRows::MeetATrigger, &last.is_off())?;
    let mut add = vec![format!("ALTER TABLE {name} ADD COLUMN {new} {}", column.details.type_sql)];
    add.push(grants::copy_of_columns(name, name, Some((stem, new))));
    let expand = [last.on_first_run(&add)].into_iter().chain(first.create.clone()).chain(last.create.clone());
    let words = format!("{new} is a copy of {old}. Two triggers carry a write to either over to the other.");
    let mut expand = locking(settings, name, parts(&words, expand));
    let check = do_block(&guard.block(&filling.checks));
    expand.parts.insert(0, Part::new("Stops unless the table is as it was when this was proven.", check));
    let build = |index| Build::of_definition(index, &[(stem, new)]).under_another_name(index, "renamed");
    let mut prepare = vec![expand, filling.step];
    prepare.extend(index::steps(settings, &indexes.into_iter().map(build).collect::<Vec<_>>()));
    prepare.push(index::analyze(name));
    let undo = vec![first.drop(), last.drop(), format!("ALTER TABLE {name} DROP COLUMN {new}")];
    let note = format!(
        "until the contract, a NULL that is inserted into {new} takes {old}'s default, and SET {new} = DEFAULT stores NULL"
    );
    let rewrite = Rewrite {
        summary: format!("adds {new} as a copy of {old} that stays in step; the rename itself is for a later release"),
        prepare,
        rights: [vec![may_create_beside(table)], filling.checks].concat(),
        moves_rows_of: Some(table.name.clone()),
        notes: Vec::from_iter(column.details.expression.as_ref().map(|_| note)),
        abandon: in_one_transaction(settings, undo.clone()),
        ..Rewrite::default()
    };
    Ok((rewrite, undo))
}
