//! Reads a clone's schema so that another clone's can be compared with it.

use anyhow::Result;

use crate::engine::{CheckSession, Client, Extent, Schema};
use crate::fix::clones::FreshClone;
use crate::migrations::Plan;
use crate::model::{Family, TableName};

/// One in which every name and value is written the same way on every clone.
pub async fn session(clone: &FreshClone) -> Result<Box<dyn CheckSession>> {
    let mut session = clone.engine.check_session().await?;
    session.lift_time_limit().await?;
    match clone.server.flavour.family() {
        Family::Postgres => drop(session.run("SET search_path = pg_catalog; SET extra_float_digits = 3").await??),
        Family::Mysql => {}
    }
    Ok(session)
}

/// A rewrite may have more migrations, and so another history.
pub fn is_the_tools(plan: &Plan, table: &str) -> bool {
    plan.history_table.as_deref() == Some(table)
}

/// With the exact definitions, and without the tool's own table.
pub async fn read(session: &mut dyn Client, original: &Plan) -> Result<Schema> {
    let mut schema = Schema::read(session, Extent { definitions: true, ..Extent::default() }).await?;
    let is_compared = |name: &TableName| !is_the_tools(original, &name.table);
    schema.relations.retain(|name, _| is_compared(name));
    schema.definitions.retain(|object, _| object.table.as_ref().is_none_or(is_compared));
    Ok(schema)
}
