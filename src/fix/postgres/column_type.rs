//! A new type for columns, a primary key's too: a shadow of each is kept in step by a trigger, filled in batches, given
//! the indexes, compared with the old column, and swapped in.

use super::backfill::{MovedRows, backfill};
use super::column_swap::{Dependents, add_again, attach_indexes, swap_column, swap_index};
use super::constraint::{NotNullCheck, of_column, validation};
use super::conversion::Conversion;
use super::facts::Facts;
use super::guard::{Guard, Topic};
use super::index::{self, Build};
use super::preconditions::{block, may_create_beside, stop_if};
use super::quoting::{DIALECT, literal, quoted_block};
use super::retry::{in_one_transaction, locking};
use super::sync_trigger::{Body, SyncTrigger, refuse_a_further_column};
use super::table::{Table, TableIndex};
use crate::engine::{Column, ConstraintKind, Sequence};
use crate::fix::request::Request;
use crate::fix::rewrite::{Part, Rewrite, Step, derived_name, derived_sql, parts};
use crate::sql::Identifiers;
use crate::support::text::listed;

const TOPICS: &[Topic] = &[
    Topic::Columns,
    Topic::Dependents,
    Topic::Settings,
    Topic::Triggers,
    Topic::ChildrenAndPublications,
    Topic::Routines,
];

/// What the script adds for its own use.
struct Helpers {
    trigger: SyncTrigger,
    /// The function that checks what the script depends on.
    guard: String,
    /// A table that gets a row for each write that the new type does not take. None where it takes all.
    rejected: Option<String>,
}

impl Helpers {
    fn new(Facts { before: table, after, .. }: &Facts, retyped: &[Conversion], tag: &str) -> Result<Self, String> {
        let stem = retyped.iter().map(|it| it.new.name.as_str()).collect::<Vec<_>>().join("_");
        let named = |suffix| {
            table.details.prefix.clone()
                + &derived_sql(DIALECT, &format!("{}_{stem}", table.name.table), &format!("{suffix}_{tag}"))
        };
        let rejected = named("rejected");
        let code: Vec<_> = retyped.iter().map(|it| copy(after, it, &rejected)).collect::<Result<_, _>>()?;
        let pins_settings = !retyped.iter().all(Conversion::is_the_same_in_any_session);
        Ok(Self {
            trigger: SyncTrigger::last(table, &stem, tag, Body { code: &code.join("\n"), pins_settings }),
            guard: named("guard") + "()",
            rejected: (!retyped.iter().all(Conversion::is_lossless)).then_some(rejected),
        })
    }

    fn drop(&self) -> Vec<String> {
        let rejected = self.rejected.iter().map(|table| format!("DROP TABLE IF EXISTS {table}"));
        [self.trigger.drop(), format!("DROP FUNCTION IF EXISTS {}", self.guard)].into_iter().chain(rejected).collect()
    }
}

/// The trigger's code for one column. It fails no write: one that does not fit is noted, and stops the swap.
fn copy(table: &Table, conversion: &Conversion, rejected: &str) -> Result<String, String> {
    let (Conversion { old, new, .. }, shadow) = (conversion, conversion.shadow());
    if conversion.is_lossless() {
        return Ok(format!("    NEW.{shadow} := NEW.{};", old.details.sql));
    }
    let (mut stand_in, mut if_null) = ("NULL".to_owned(), String::new());
    if conversion.stays_required() {
        stand_in = any_value(table, new).ok_or_else(|| {
            format!(
                "a write that {} does not take would leave the shadow of {} NULL, and so fail",
                new.details.type_sql, old.details.sql
            )
        })?;
        if_null = format!("        IF NEW.{shadow} IS NULL THEN RAISE not_null_violation; END IF;\n");
    }
    let value = match conversion.using {
        Some(using) => format!("(SELECT {using} FROM (SELECT NEW.*) AS {})", table.details.bare_sql),
        None => format!("NEW.{}", old.details.sql),
    };
    Ok(format!(
        "    BEGIN
        NEW.{shadow} := {value};
{if_null}    EXCEPTION WHEN OTHERS THEN -- The write goes on, and the swap does not.
        NEW.{shadow} := {stand_in};
        INSERT INTO {rejected} DEFAULT VALUES;
    END;"
    ))
}

/// SQL for some value of the column's type, where one is known.
fn any_value(table: &Table, column: &Column) -> Option<String> {
    let own = table.schema.types.get(&column.details.type_id)?;
    Some(literal(match (own.name.as_str(), own.category) {
        ("uuid", _) => return Some("md5(random()::text)::uuid".into()),
        (_, 'E') => own.labels.iter().min()?,
        ("bytea", _) | (_, 'S') => "",
        ("json" | "jsonb", _) | (_, 'N' | 'B' | 'T') => "0",
        (_, 'D') => "2000-01-01 00:00",
        (_, 'I') => "::",
        (_, 'A') => "{}",
        _ => return None,
    }))
}

fn refuse_what_no_shadow_can_be(request: &Request, after: &Table, retyped: &[Conversion]) -> Result<(), String> {
    for conversion @ Conversion { old, new, .. } in retyped {
        let calls_it = |sequence: &Sequence| {
            let has_it =
                |names: Identifiers| names.contains(&sequence.name) || names.contains("pg_get_serial_sequence");
            request.workload.iter().find(|query| has_it(Identifiers::in_code(DIALECT, &query.sql)))
        };
        if let Some(query) = old.details.identity.as_ref().and(old.details.sequence.as_ref()).and_then(calls_it) {
            return Err(format!(
                "the swap replaces the sequence of {}, and the query `{}` would fail then",
                old.details.sql, query.name
            ));
        } else if after.has_a_domain_in(new) {
            return Err(format!(
                "the default and the rules of the domain {} would hold for a shadow at once",
                new.details.type_sql
            ));
        } else if old.type_name == new.type_name && !conversion.is_a_cast() {
            return Err(format!(
                "{} keeps its type, so a second run could not tell that it is converted already; write it as an UPDATE",
                old.details.sql
            ));
        }
    }
    Ok(())
}

pub fn rewrite(
    request: &Request,
    facts: &Facts,
    retyped: &[Conversion],
    has_own_drops: bool,
) -> Result<Rewrite, String> {
    let (settings, table) = (request.settings, &facts.before);
    let (name, names) = (table.sql(), listed(retyped.iter().map(|it| &it.new.details.sql)));
    refuse_what_no_shadow_can_be(request, &facts.after, retyped)?;
    refuse_a_further_column(request, facts)?;
    let dependents = Dependents::of(request, facts, retyped)?;
    let guard = Guard { has_own_drops, ..facts.guard(TOPICS, retyped.iter().map(|it| &*it.old.name).collect()) };
    let helpers = Helpers::new(facts, retyped, &guard.tag(request.statement.text()))?;

    let shadows: Vec<_> = retyped.iter().map(Conversion::shadow).collect();
    let not_null = |it: &Conversion| NotNullCheck::new(table, &derived_name(&it.new.name, "shadow"), &it.shadow());
    let required: Vec<_> = retyped.iter().filter(|it| it.stays_required()).map(not_null).collect();
    let assignments = listed(retyped.iter().map(|it| format!("{} = {}", it.shadow(), it.value())));
    let differs = match &retyped.iter().map(Conversion::differs).collect::<Vec<_>>()[..] {
        [only] => only.clone(),
        several => format!("({})", several.join("\n    OR ")),
    };
    let mut filling =
        backfill(request, facts, &assignments, &differs, MovedRows::MeetATrigger, &helpers.trigger.is_off())?;
    filling.checks.extend(owns_the_children(table, &dependents));

    let add = |it: &Conversion| format!("ALTER TABLE {name} ADD COLUMN {} {}", it.shadow(), it.new.details.type_sql);
    let mut once: Vec<_> = retyped.iter().map(add).chain(required.iter().map(|check| check.add.clone())).collect();
    once.extend(helpers.rejected.iter().map(|rejected| format!("CREATE UNLOGGED TABLE {rejected} ()")));
    let expand = [helpers.trigger.on_first_run(&once)].into_iter().chain(helpers.trigger.create.clone());
    let words = format!("A shadow of {names} has the new type. From here on, a trigger copies every write to it.");
    let mut expand = locking(settings, name, parts(&words, expand));
    let create_guard = format!(
        "CREATE OR REPLACE FUNCTION {} RETURNS void LANGUAGE plpgsql AS {}",
        helpers.guard,
        quoted_block(&guard.block(&filling.checks))
    );
    let words = "Stops the script, now and before the swap, unless the table is as it was when this was proven.";
    expand.parts.splice(..0, parts(words, [create_guard, format!("SELECT {}", helpers.guard)]));

    let renamed: Vec<_> = retyped.iter().zip(&shadows).map(|(it, shadow)| (&*it.new.name, &**shadow)).collect();
    let build = |index| Build::of_definition(index, &renamed).under_another_name(index, "shadow");
    let (stored, partitioned): (Vec<&TableIndex>, Vec<&TableIndex>) =
        dependents.indexes.iter().partition(|it| it.has_storage);
    let builds: Vec<_> = stored.iter().map(|index| build(index)).collect();
    let mut prepare = vec![expand, filling.step];
    prepare.extend(index::steps(settings, &builds));
    prepare.extend(required.iter().map(|check| check.validate.clone()));
    prepare.push(index::analyze(name));

    let keys = if table.details.is_partitioned { &facts.after } else { table };
    let incoming = dependents.rules.iter().filter(|it| it.kind == ConstraintKind::ForeignKey);
    let mut swap = vec![format!("LOCK {name}")];
    let message = "A value that the new type does not take was written meanwhile; mend it, and run this again";
    swap.extend(helpers.rejected.iter().map(|rejected| stop_if(&format!("EXISTS (SELECT FROM {rejected})"), message)));
    swap.extend(helpers.drop());
    swap.extend(incoming.map(|key| format!("ALTER TABLE {} DROP CONSTRAINT {}", key.table, key.sql)));
    swap.extend(required.into_iter().flat_map(|check| check.set_and_drop));
    swap.extend(retyped.iter().flat_map(|it| swap_column(facts, it)));
    for (index, build) in stored.iter().zip(&builds) {
        swap.extend(swap_index(keys, index, build));
    }
    // The deepest first, since each attaches those that its partitions have.
    swap.extend(partitioned.iter().rev().flat_map(|index| attach_indexes(keys, index)));
    swap.extend(dependents.rules.iter().flat_map(|rule| add_again(rule)));
    swap.extend(dependents.statistics.iter().map(|definition| (*definition).to_owned()));

    let rules = dependents.rules.iter().filter(|it| it.is_valid);
    let mut finish: Vec<Step> = rules.map(|it| validation(&it.table, &it.sql)).collect();
    finish.extend((!dependents.statistics.is_empty()).then(|| index::analyze(name)));
    let drop_shadows = shadows.iter().map(|shadow| format!("ALTER TABLE {name} DROP COLUMN IF EXISTS {shadow}"));
    let has_type = |column: &Column| format!("format_type(atttypid, atttypmod) = {}", literal(&column.type_name));
    Ok(Rewrite {
        summary: format!("fills a shadow of {name} ({names}) in batches, compares it, and swaps it in"),
        prepare,
        checks: vec![comparison(table, &helpers, &builds, &differs)],
        swap: parts("The swap: it changes only the catalog, and commits as one.", swap),
        runs_once: true,
        finish,
        rights: [vec![may_create_beside(table)], filling.checks].concat(),
        is_done: retyped.first().map(|it| of_column(table, it.new, &has_type(it.new))),
        locks: Some(name.to_owned()),
        moves_rows_of: Some(table.name.clone()),
        notes: [notes(table, retyped), dependents.notes].concat(),
        abandon: in_one_transaction(settings, helpers.drop().into_iter().chain(drop_shadows)),
        ..Rewrite::default()
    })
}

/// The original rebuilds other tables' foreign keys with no right on those tables.
fn owns_the_children(table: &Table, dependents: &Dependents) -> Option<String> {
    let children: Vec<_> = dependents.rules.iter().map(|it| &it.table).filter(|it| **it != table.sql()).collect();
    (!children.is_empty()).then(|| {
        format!(
            "IF EXISTS (SELECT FROM pg_class WHERE oid = ANY (ARRAY[{}]::regclass[]) AND NOT pg_has_role(relowner, 'USAGE')) THEN
    RAISE 'The swap adds foreign keys again, and % does not own their tables', current_user;
END IF",
            listed(children.iter().map(|it| literal(it)))
        )
    })
}

/// In the swap's own transaction, so that no swap comes without it. Its lock keeps the schema as the guard has found it.
fn comparison(table: &Table, helpers: &Helpers, builds: &[Build], differs: &str) -> Part {
    let name = table.sql();
    let mut checks = vec![format!("LOCK {name} IN SHARE UPDATE EXCLUSIVE MODE"), format!("PERFORM {}", helpers.guard)];
    checks.extend(index::are_valid(builds));
    if let Some(rejected) = &helpers.rejected {
        let message = "The swap must see the latest writes; run it under READ COMMITTED";
        checks.push(stop_if("current_setting('transaction_isolation') <> 'read committed'", message));
        checks.push(format!("DELETE FROM {rejected}"));
    }
    checks.push(stop_if(
        &format!("{}\n   OR EXISTS (SELECT FROM {name} WHERE {differs})", helpers.trigger.is_off()),
        "The shadow is not in step with the old column, so nothing is dropped; run this again from its first step",
    ));
    block("Compares new with old in every row, while reads and writes go on.", &checks)
}

fn notes(table: &Table, retyped: &[Conversion]) -> Vec<String> {
    let (name, names) = (table.sql(), listed(retyped.iter().map(|it| &it.new.details.sql)));
    let mut notes = vec![format!(
        "the order of the columns changes: this moves {names} to the end of {name}, which matters to SELECT * and to an \
         INSERT that names no columns"
    )];
    for Conversion { old, new, .. } in retyped {
        if let Some(Sequence { sql, .. }) = old.details.identity.as_ref().and(old.details.sequence.as_ref()) {
            notes.push(format!(
                "the swap replaces {sql}; a query that calls nextval on it by name fails in that instant"
            ));
        }
        let narrow = new.details.sequence.as_ref().filter(|it| new.type_name == "bigint" && it.type_sql != "bigint");
        notes.extend(narrow.map(|Sequence { sql, type_sql: kind, .. }| {
            format!(
                "as in the original, this leaves {sql} an {kind}; ALTER SEQUENCE {sql} AS bigint lets it go further"
            )
        }));
    }
    notes
}
