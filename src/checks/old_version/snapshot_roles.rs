//! The roles and accounts that the clone has before the migrations.

use anyhow::Result;

use crate::engine::CheckSession;

pub struct SnapshotRole {
    /// On MySQL and MariaDB, `user@host`.
    pub name: String,
    /// `NOINHERIT` would take rights from it.
    pub inherits: bool,
}

/// From PostgreSQL 16 on, `rolinherit` is only the default for later grants.
const ON_POSTGRES: &str = "SELECT rolname::text,
        (rolinherit AND NOT rolsuper AND oid IN (SELECT member FROM pg_catalog.pg_auth_members)
         AND current_setting('server_version_num')::int < 160000)::text
    FROM pg_catalog.pg_roles";
const ON_MYSQL: &str = "SELECT CONCAT(user, '@', LOWER(host)), 'false' FROM mysql.user";

/// Gives none on an external clone where the gate may not read them.
pub async fn read(session: &mut dyn CheckSession) -> Result<Vec<SnapshotRole>> {
    let rows = session.rows(session.dialect().either(ON_POSTGRES, ON_MYSQL)).await?.unwrap_or_default();
    let roles = rows.iter().filter_map(|row| {
        Some(SnapshotRole { name: row.first()?.text()?.to_owned(), inherits: row.get(1)?.text()? == "true" })
    });
    Ok(roles.collect())
}
