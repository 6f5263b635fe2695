//! A login through which the migration acts as one of the snapshot's roles.
//!
//! The role itself stays shut out, since others may know its password. The login is a member of that role alone, and
//! becomes it as it connects, so this works with any driver and `RESET ROLE` leads to no greater rights.

use anyhow::{Context, Result};
use tokio_postgres::types::Type;

use super::connection::Connection;
use crate::engine::Endpoint;
use crate::model::Flavour;
use crate::sql::Dialect;
use crate::sql::postgres::quote;
use crate::support::cleanup_process::random_word;

/// The clone's `pg_hba.conf` lets this name in.
const LOGIN: &str = "migration_gate_deploy";

/// `ALTER ROLE ... SET` counts only at login, and is not inherited. Those for this database come last, and so win.
const COPY_SETTINGS: &str = r"
    DO $$ DECLARE setting text; name text; BEGIN
        FOR setting IN
            SELECT unnest(setconfig) FROM pg_catalog.pg_db_role_setting
            WHERE setrole = pg_catalog.current_setting('migration_gate.role')::oid
              AND setdatabase IN (0, (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database()))
            ORDER BY setdatabase
        LOOP
            name := split_part(setting, '=', 1);
            CONTINUE WHEN name = 'role';
            PERFORM set_config(name, substr(setting, length(name) + 2), true);
            EXECUTE format('ALTER ROLE migration_gate_deploy SET %I FROM CURRENT', name);
        END LOOP;
    END $$";

/// None if there is no such role.
pub async fn create(endpoint: &Endpoint, role: &str, copies_settings: bool) -> Result<Option<Endpoint>> {
    let connection = Connection::ours(endpoint, "roles").await?;
    let find = "SELECT oid FROM pg_catalog.pg_roles WHERE rolname = $1::name";
    let Some(found) = connection.query_typed(find, &[(&role, Type::TEXT)]).await?.pop() else { return Ok(None) };
    let (oid, password) = (found.try_get::<_, u32>(0)?, random_word(16)?);
    let (name, text) = (quote(role), Dialect(Flavour::Postgres).text(role));
    let sql = format!(
        r"SET password_encryption = 'scram-sha-256';
          SET migration_gate.role = {oid};
          DROP ROLE IF EXISTS {LOGIN};
          CREATE ROLE {LOGIN} LOGIN PASSWORD '{password}' IN ROLE {name};
          ALTER ROLE {LOGIN} SET role = {text};
          {}",
        if copies_settings { COPY_SETTINGS } else { "" }
    );
    connection.batch_execute(&sql).await.with_context(|| {
        format!("cannot make a login for the role {role}; on an external clone, give that role's own URL instead")
    })?;
    connection.close().await;
    Ok(Some(Endpoint { user: LOGIN.into(), password, ..endpoint.clone() }))
}

/// The role that owns most tables, unless that is a superuser, as the gate's own user is.
pub async fn main_owner(endpoint: &Endpoint, foremost: &[String]) -> Result<Option<String>> {
    let sql = r"
        SELECT r.rolname::text, r.rolsuper OR r.oid < 16384
        FROM pg_catalog.pg_class c JOIN pg_catalog.pg_roles r ON r.oid = c.relowner
        WHERE c.relkind IN ('r', 'p') AND c.oid >= 16384 AND NOT c.relispartition
          AND c.oid NOT IN (SELECT objid FROM pg_catalog.pg_depend WHERE deptype = 'e')
        GROUP BY 1, 2
        ORDER BY count(*) FILTER (WHERE c.relname::text = ANY ($1)) DESC,
                 count(*) FILTER (WHERE pg_catalog.pg_table_is_visible(c.oid)) DESC, count(*) DESC, 1
        LIMIT 1";
    let connection = Connection::ours(endpoint, "roles").await?;
    let owner = connection.query_typed(sql, &[(&foremost, Type::TEXT_ARRAY)]).await?.pop();
    connection.close().await;
    match owner {
        Some(row) if !row.try_get::<_, bool>(1)? => Ok(Some(row.try_get(0)?)),
        _ => Ok(None),
    }
}

pub async fn set_superuser(endpoint: &Endpoint, role: &str, is_superuser: bool) -> Result<()> {
    let connection = Connection::ours(endpoint, "roles").await?;
    let attribute = if is_superuser { "SUPERUSER" } else { "NOSUPERUSER" };
    let outcome = connection.run(&format!("ALTER ROLE {} {attribute}", quote(role))).await?;
    connection.close().await;
    match outcome {
        // The migration has dropped or renamed it.
        Err(rejection) if rejection.sqlstate == "42704" => Ok(()),
        outcome => outcome.with_context(|| format!("cannot make the role {role} {attribute}")),
    }
}
