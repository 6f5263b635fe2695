//! The roles that `NOINHERIT` would take rights from.

use anyhow::Result;

use crate::engine::CheckSession;

/// From PostgreSQL 16 on, the attribute is only the default for later grants.
const QUERY: &str = "SELECT rolname::text FROM pg_catalog.pg_roles
    WHERE rolinherit AND NOT rolsuper AND oid IN (SELECT member FROM pg_catalog.pg_auth_members)
      AND current_setting('server_version_num')::int < 160000";

pub async fn read(session: &mut dyn CheckSession) -> Result<Vec<String>> {
    let Some(query) = session.dialect().either(Some(QUERY), None) else { return Ok(Vec::new()) };
    let rows = session.rows(query).await?.unwrap_or_default();
    Ok(rows.iter().filter_map(|row| row.first()?.text().map(str::to_owned)).collect())
}
