//! A rename as expand and contract. The new name is added beside the old one, as a view or as a copy of the column. A
//! later release takes that away again and makes the author's own change.

use super::batches::Batches;
use super::catalog::Facts;
use super::procedure::{attempts, called, create_triggers, with_timeouts};
use crate::fix::parsed::Rename;
use crate::fix::rewrite::{Expansion, Part, Rewrite, Step};
use crate::fix::rewriter::Request;
use crate::support::text::listed;

pub fn expand(request: &Request, facts: &Facts, rename: &Rename) -> Result<Rewrite, String> {
    let (column, new) = match rename {
        Rename::Table { new } => (None, new),
        Rename::Column { old, new } => (old.name(), new),
    };
    let (rewrite, contract) = match column {
        None => view(facts, new.text),
        Some(old) => copy_of_column(request, facts, old, new.text)?,
    };
    let (table, new_name) = (facts.before.name.clone(), new.name().unwrap_or_default().to_owned());
    let expansion = Expansion { table, column: column.map(str::to_owned), new_name, contract };
    Ok(Rewrite { expansion: Some(expansion), ..rewrite })
}

/// Also gives the contract.
fn view(facts: &Facts, new: &str) -> (Rewrite, Vec<String>) {
    let (table, retired) = (facts.before.sql(), facts.before.helper("view"));
    let create = format!("CREATE OR REPLACE SQL SECURITY INVOKER VIEW {new} AS SELECT * FROM {table}");
    let rewrite = Rewrite {
        summary: format!("adds {new} as a view of {table}; the rename itself is for a later release"),
        prepare: vec![Step::alone("The next version reads and writes the table through this view.", create)],
        ..Rewrite::default()
    };
    (rewrite, vec![format!("RENAME TABLE {new} TO {retired}, {table} TO {new}"), format!("DROP VIEW {retired}")])
}

fn copy_of_column(request: &Request, facts: &Facts, old: &str, new: &str) -> Result<(Rewrite, Vec<String>), String> {
    let (settings, table) = (request.settings, &facts.before);
    let column = table.column(old).filter(|it| !it.is_generated && !it.is_counter);
    let column = column.ok_or("a trigger cannot keep a generated or AUTO_INCREMENT column in step")?;
    if !table.triggers.is_empty() {
        return Err(format!(
            "filling a copy of the column would fire {}",
            listed(table.triggers.iter().map(|it| &it.name))
        ));
    }
    let (name, old, tag) = (table.sql(), &column.sql, &request.tag);
    let [on_insert, on_update] = ["insert", "update"].map(|event| table.helper(&format!("{event}_{tag}")));
    let trigger = |own: &str, event: &str, is_set: &str| {
        format!(
            "CREATE TRIGGER {own} BEFORE {event} ON {name} FOR EACH ROW
BEGIN
    IF {is_set} THEN SET NEW.{old} = NEW.{new}; END IF;
    SET NEW.{new} = NEW.{old};
END"
        )
    };
    let triggers = vec![
        trigger(&on_update, "UPDATE", &format!("NOT CAST(NEW.{new} AS BINARY) <=> CAST(OLD.{new} AS BINARY)")),
        trigger(&on_insert, "INSERT", &format!("NEW.{new} IS NOT NULL")),
    ];
    let add = [format!("ALTER TABLE {name} ADD COLUMN {new} {} NULL, LOCK=NONE", column.type_sql)];
    let add = called(&format!("{new} is a copy of {old}."), &table.helper("column"), &attempts(settings, &add, 4));

    let mut parts: Vec<_> =
        [&on_insert, &on_update].map(|it| Part::new("", format!("DROP TRIGGER IF EXISTS {it}"))).into();
    parts.extend(create_triggers(
        settings,
        "A write to either reaches the other.",
        &table.helper("triggers"),
        triggers,
    ));
    let batches = Batches { settings, table, key: table.key_shared_with(table)?, size: 1000 };
    let clocks = table.columns.iter().filter(|it| it.follows_the_clock).map(|it| format!(", {0} = {0}", it.sql));
    let fill = format!("UPDATE {name} SET {new} = {old}{}\nWHERE {}", clocks.collect::<String>(), batches.range(""));
    parts.extend(called("Fills the old rows in batches.", &table.helper("fill"), &batches.body(vec![fill], None)));
    let rewrite = Rewrite {
        summary: format!("adds {new} as a copy of {old} that stays in step; the rename itself is for a later release"),
        prepare: vec![Step { is_repeatable: false, ..with_timeouts(settings, add) }, with_timeouts(settings, parts)],
        moves_rows_of: Some(table.name.clone()),
        notes: vec![format!("until the contract, {new} has none of the indexes of {old}")],
        ..Rewrite::default()
    };
    let contract = [
        format!("LOCK TABLES {name} WRITE"),
        format!("DROP TRIGGER {on_insert}"),
        format!("DROP TRIGGER {on_update}"),
        format!("ALTER TABLE {name} DROP COLUMN {new}"),
        request.statement.whole().to_owned(),
        "UNLOCK TABLES".to_owned(),
    ];
    Ok((rewrite, contract.into()))
}
