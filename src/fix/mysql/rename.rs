//! A rename as expand and contract. The new name is added beside the old one, as a view or as a copy of the column. A
//! later release takes that away again and makes the author's own change.

use super::batches::{Access, Batches};
use super::conversion::holds;
use super::facts::Facts;
use super::procedure::{DIALECT, block, noted, stop_if, when};
use super::script::{STAGE, Script};
use super::table::Table;
use crate::engine::Column;
use crate::fix::operations::Rename;
use crate::fix::request::Request;
use crate::fix::rewrite::{Expansion, Part, Rewrite, Step, derived_sql};
use crate::sql::mysql::literal;
use crate::sql::operation::{Expression, Name};
use crate::sql::whole_rows::{Code, dependence};
use crate::support::text::listed;

pub fn expand(request: &Request, facts: &Facts, rename: &Rename) -> Result<Rewrite, String> {
    let (rewrite, contract) = match rename.column {
        None => view(facts, &rename.to.text),
        Some(old) => copy_of_column(request, facts, &old.name, rename.to)?,
    };
    Ok(Rewrite { expansion: Some(Expansion::new(&facts.before.name, rename, contract)), ..rewrite })
}

/// Also gives the contract.
fn view(facts: &Facts, new: &str) -> (Rewrite, Vec<String>) {
    let table = facts.before.sql();
    let retired = format!("{}{}", facts.before.prefix, derived_sql(DIALECT, &facts.before.name.table, "_gate_view"));
    let create = format!("CREATE SQL SECURITY INVOKER VIEW {new} AS SELECT * FROM {table}");
    let rewrite = Rewrite {
        summary: format!("adds {new} as a view of {table}; the rename itself is for a later release"),
        prepare: vec![Step::alone("The next version reads and writes the table through this view.", create)],
        runs_once: true,
        notes: vec![format!(
            "until the contract {new} is a view, so TRUNCATE and index hints work only by the old name"
        )],
        ..Rewrite::default()
    };
    (rewrite, vec![format!("RENAME TABLE {new} TO {retired}, {table} TO {new}"), format!("DROP VIEW {retired}")])
}

/// Only a write by a statement fires a trigger.
fn can_be_kept_in_step<'a>(table: &'a Table, old: &str) -> Result<&'a Column, String> {
    let column = table.column(old).filter(|it| !it.is_generated && !it.is_counter() && !it.is_set_on_update);
    let column = column.ok_or("a trigger cannot keep a generated, AUTO_INCREMENT or ON UPDATE column in step")?;
    let mut keys = table.foreign_keys.iter().filter(|key| key.sets_its_columns());
    if let Some(key) = keys.find(|key| key.columns.contains(&column.name)) {
        return Err(format!("the foreign key {} changes the column, and fires no trigger for its copy", key.name));
    } else if !table.triggers.is_empty() {
        let triggers = listed(table.triggers.iter().map(|it| &it.name));
        return Err(format!("filling a copy of the column would fire {triggers}"));
    }
    Ok(column)
}

fn check_positional_code(request: &Request, facts: &Facts) -> Result<(), String> {
    let table = &facts.before.name.table;
    let in_code =
        |(name, body): &(String, String)| Some(format!("{name} {}", dependence(DIALECT, body, table, Code::Routine)?));
    match facts.stored_code.iter().find_map(in_code).or_else(|| request.positional_query(table)) {
        Some(user) => Err(format!("the copy is one more column of {table}, and {user}; name the columns there first")),
        None => Ok(()),
    }
}

fn copy_of_column(request: &Request, facts: &Facts, old: &str, new: &Name) -> Result<(Rewrite, Vec<String>), String> {
    let (script, table) = (Script::new(request, facts)?, &facts.before);
    let column = can_be_kept_in_step(table, old)?;
    check_positional_code(request, facts)?;
    let (name, old, new_name, new) = (table.sql(), &column.details.sql, &new.name, &new.text);
    let [on_insert, on_update] = ["insert", "update"].map(|event| script.helper(event));
    let trigger = |own: &str, event: &str, is_set: &str| {
        let body =
            [format!("IF {is_set} THEN SET NEW.{old} = NEW.{new}; END IF"), format!("SET NEW.{new} = NEW.{old}")];
        format!("CREATE TRIGGER IF NOT EXISTS {own} BEFORE {event} ON {name} FOR EACH ROW\n{}", block(&body))
    };
    // An insert that leaves the copy at its default has written the old name, or neither.
    let (default, is_given) = match table.default_of(column).filter(|_| column.is_nullable) {
        Some(Expression { text, words, .. }) if words.is_empty() && !text.starts_with('(') => {
            (format!(" DEFAULT {text}"), format!("NOT ({})", holds(column, &format!("NEW.{new}"), text)))
        }
        Some(_) => return Err("a trigger could not tell a NULL that is written to the copy from its default".into()),
        None => (String::new(), format!("NEW.{new} IS NOT NULL")),
    };
    let is_changed =
        format!("NOT (NEW.{new} <=> OLD.{new} AND CAST(NEW.{new} AS BINARY) <=> CAST(OLD.{new} AS BINARY))");
    let triggers = [trigger(&on_update, "UPDATE", &is_changed), trigger(&on_insert, "INSERT", &is_given)];

    let batches = Batches { script: &script, key: table.key_shared_with(table)?, size: 1000 };
    let lacks_it = format!(
        "NOT EXISTS (SELECT 1 FROM information_schema.columns WHERE table_schema = {}
AND table_name = {} AND column_name = {})",
        table.schema_sql(),
        literal(&table.name.table),
        literal(new_name)
    );
    let add = script
        .retried(&format!("ALTER TABLE {name} ADD COLUMN {new} {} NULL{default}, LOCK=NONE", column.details.type_sql));
    let prepare = [
        script.guard(),
        script.check_rights(&["CREATE", "DROP", "ALTER", "SELECT", "INSERT", "UPDATE", "TRIGGER"], None),
        batches.create_progress(&[]),
        format!("INSERT INTO {} (id, stage) VALUES (1, 'prepared')", script.helper("progress")),
    ];
    let mut start = vec![
        STAGE.to_owned(),
        script.read_stage_or_check_names(&[]),
        when("_stage IS NULL", &prepare),
        noted("The change.", when(&lacks_it, &[add])),
    ];
    start.extend(triggers.iter().filter(|_| script.is_mariadb()).map(|sql| script.retried(sql)));
    start.extend(["COMMIT".to_owned(), "SET @gate_is_started = TRUE".to_owned()]);
    let clocks = table.columns.iter().filter(|it| it.is_set_on_update).map(|it| format!(", {0} = {0}", it.details.sql));
    let fill = format!("UPDATE {name} SET {new} = {old}{}\nWHERE {}", clocks.collect::<String>(), batches.range(""));
    let fill = vec![
        STAGE.to_owned(),
        stop_if("@gate_is_started IS NOT TRUE", "An earlier statement has failed"),
        script.check_triggers(triggers.len()),
        script.read_stage(),
        batches.run(Access::Write, vec![fill]),
        "SET @gate_is_done = TRUE".to_owned(),
    ];
    let procedures = [
        script.procedure("start", &format!("{new} is a copy of {old}. A write to either reaches the other."), start),
        script.procedure("fill", "Fills the old rows in batches.", fill),
        script.guard_procedure()?,
        script.retry_procedure(),
    ];
    let mut work = vec![Part::new("The work.", procedures[0].call())];
    if !script.is_mariadb() {
        work.extend(script.outside_a_procedure(triggers.map(|sql| Part::new("", sql)).into()));
    }
    work.push(Part::new("", procedures[1].call()));

    let drop = |if_exists: &str| {
        let column = format!("ALTER TABLE {name} DROP COLUMN {new}");
        vec![format!("DROP TRIGGER {if_exists}{on_insert}"), format!("DROP TRIGGER {if_exists}{on_update}"), column]
    };
    // The column is dropped only if the progress table shows that this script has added it.
    let abandon = procedures.iter().map(|it| it.dropped()).chain([format!("DROP TABLE {}", script.helper("progress"))]);
    let rewrite = Rewrite {
        summary: format!("adds {new} as a copy of {old} that stays in step; the rename itself is for a later release"),
        prepare: vec![script.finished(script.step(Some(batches.pause()), &procedures, work))],
        moves_rows_of: Some(table.name.clone()),
        notes: vec![
            format!("until the contract, {new} has none of the indexes of {old}"),
            format!(
                "until the contract, {new} takes NULL, and an INSERT ... SELECT must give {old} if that is required"
            ),
            "until the contract, the triggers run as the deploy's account, so that must stay".to_owned(),
        ],
        abandon: abandon.chain(drop("IF EXISTS ")).collect(),
        ..Rewrite::default()
    };
    let mut contract = vec![format!("LOCK TABLES {name} WRITE")];
    contract.extend(drop("").into_iter().chain([request.statement.text().to_owned(), "UNLOCK TABLES".to_owned()]));
    Ok((rewrite, contract))
}
