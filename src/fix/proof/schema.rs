//! A schema, exact enough to tell two apart in all that a dump shows but the order of columns.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::Result;

use crate::engine::{CheckSession, Client};
use crate::fix::clones::FreshClone;
use crate::fix::mysql::foreign_key;
use crate::migrations::Plan;
use crate::model::{Flavour, TableName};
use crate::sql::Dialect;

/// In a MySQL trigger's definition, between its event and its body.
pub const TRIGGER_BODY: &str = " runs: ";

pub type Definitions = BTreeMap<Object, String>;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Object {
    pub kind: String,
    pub name: String,
}

impl Object {
    /// False for what no query of an application can tell.
    pub fn matters_half_way(&self) -> bool {
        !["validity of", "counter", "name of the foreign key", "order of the keys of", "settings of the trigger"]
            .contains(&self.kind.as_str())
    }
}

impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, self.name)
    }
}

/// A rewrite may have more migrations, and so another history.
pub fn is_the_tools(plan: &Plan, table: &str) -> bool {
    plan.history_table.as_deref() == Some(table)
}

/// One in which every name and value is written the same way on every clone.
pub async fn session(clone: &FreshClone) -> Result<Box<dyn CheckSession>> {
    let mut session = clone.engine.check_session().await?;
    session.lift_time_limit().await?;
    if clone.server.flavour == Flavour::Postgres {
        session.run("SET search_path = pg_catalog; SET extra_float_digits = 3").await??;
    }
    Ok(session)
}

pub async fn read(session: &mut dyn Client, plan: &Plan) -> Result<Definitions> {
    let rows = match session.dialect().0 {
        Flavour::Postgres => of_postgres(session).await?,
        _ => of_mysql(session).await?,
    };
    let rows = rows.into_iter().filter_map(|row| <[String; 4]>::try_from(row).ok());
    let own = rows.filter(|[.., table]| !is_the_tools(plan, table));
    Ok(own.map(|[kind, name, definition, _]| (Object { kind, name }, definition)).collect())
}

pub fn differences(original: &Definitions, rewritten: &Definitions) -> Vec<String> {
    let told = original.iter().filter_map(|(object, definition)| match rewritten.get(object) {
        None => Some(format!("{object} is missing")),
        Some(other) => (other != definition).then(|| format!("{object} differs")),
    });
    let extra = rewritten.keys().filter(|object| !original.contains_key(object));
    told.chain(extra.map(|object| format!("{object} is left over"))).collect()
}

/// Each row has a kind, a name, a definition and a table.
async fn of_postgres(session: &mut dyn Client) -> Result<Vec<Vec<String>>> {
    let mut rows = session.texts(include_str!("postgres_schema.sql")).await?;
    for row in &mut rows {
        if let [kind, sequence, value, _] = &mut row[..]
            && kind == "counter"
        {
            *value = session.texts(&format!("SELECT last_value, is_called FROM {sequence}")).await?.concat().join(" ");
        }
    }
    Ok(rows)
}

async fn of_mysql(session: &mut dyn Client) -> Result<Vec<Vec<String>>> {
    const OWN: &str = "NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema')";
    let others = format!(
        "SELECT 'trigger', CONCAT(trigger_schema, '.', trigger_name),
                CONCAT(action_timing, ' ', event_manipulation, ' ', event_object_table, '{TRIGGER_BODY}',
                       action_statement), event_object_table
         FROM information_schema.triggers WHERE trigger_schema {OWN};
         SELECT 'settings of the trigger', CONCAT(trigger_schema, '.', trigger_name),
                CONCAT_WS(' ', action_order, sql_mode, definer, character_set_client, collation_connection),
                event_object_table
         FROM information_schema.triggers WHERE trigger_schema {OWN};
         SELECT LOWER(routine_type), CONCAT(routine_schema, '.', routine_name),
                CONCAT_WS(' ', dtd_identifier, routine_definition, is_deterministic, sql_data_access, security_type,
                          sql_mode, routine_comment, definer), ''
         FROM information_schema.routines WHERE routine_schema {OWN};
         SELECT 'parameter', CONCAT_WS(' ', ordinal_position, 'of', routine_type, specific_schema, specific_name),
                CONCAT_WS(' ', parameter_mode, parameter_name, dtd_identifier), ''
         FROM information_schema.parameters WHERE specific_schema {OWN};
         SELECT 'view', CONCAT(table_schema, '.', table_name),
                CONCAT_WS(' ', view_definition, check_option, security_type, definer), ''
         FROM information_schema.views WHERE table_schema {OWN};
         SELECT 'event', CONCAT(event_schema, '.', event_name),
                CONCAT_WS(' ', event_definition, interval_value, interval_field, status), ''
         FROM information_schema.events;
         SELECT 'database', schema_name, default_collation_name, '' FROM information_schema.schemata;
         SELECT 'grant', CONCAT_WS(' ', privilege_type, 'on', table_schema, table_name, 'to', grantee), is_grantable, ''
         FROM information_schema.table_privileges;
         SELECT 'grant', CONCAT_WS(' ', privilege_type, 'on', table_schema, table_name, column_name, 'to', grantee),
                is_grantable, ''
         FROM information_schema.column_privileges"
    );
    let mut rows = session.texts(&others).await?;
    let tables = format!(
        "SELECT table_schema, table_name FROM information_schema.tables
         WHERE table_schema {OWN} AND table_type <> 'VIEW'"
    );
    for row in session.texts(&tables).await? {
        let Ok([schema, table]) = <[String; 2]>::try_from(row) else { continue };
        let (dialect, name) = (session.dialect(), TableName { schema, table });
        let created = session.texts(&format!("SHOW CREATE TABLE {}", dialect.table(&name))).await?.concat();
        let parts = table_parts(dialect, &name, created.get(1).map_or("", String::as_str));
        rows.extend(
            parts.into_iter().map(|(kind, own, definition)| vec![kind.into(), own, definition, name.table.clone()]),
        );
    }
    Ok(rows)
}

/// Takes `SHOW CREATE TABLE` apart, which has a line for each column, key and constraint.
fn table_parts(dialect: Dialect, table: &TableName, created: &str) -> Vec<(&'static str, String, String)> {
    let (mut parts, mut keys) = (Vec::new(), Vec::new());
    let (lines, options) = created.split_once("\n)").unwrap_or((created, ""));
    for line in lines.lines().skip(1).map(|line| line.trim().trim_end_matches(',')) {
        let tokens = dialect.tokens(line);
        let name = tokens.iter().find(|token| token.text.starts_with('`') || token.is("primary"));
        let name = format!("{table}.{}", name.and_then(|token| token.name()).unwrap_or(line));
        if let Some(key) = foreign_key(line) {
            parts.push(("foreign key", format!("{table} {}", key.definition), String::new()));
            parts.push(("name of the foreign key", name, key.definition));
        } else if line.starts_with('`') {
            parts.push(("column", name, line.to_owned()));
        } else if line.starts_with("CONSTRAINT") {
            parts.push(("constraint", name, line.to_owned()));
        } else {
            keys.push(name.clone());
            parts.push(("index", name, line.to_owned()));
        }
    }
    let (counter, options): (Vec<_>, Vec<_>) = options.split(' ').partition(|word| word.starts_with("AUTO_INCREMENT="));
    parts.push(("table", table.to_string(), options.join(" ")));
    parts.push(("counter", table.to_string(), counter.concat()));
    parts.push(("order of the keys of", table.to_string(), keys.join(" ")));
    parts
}
