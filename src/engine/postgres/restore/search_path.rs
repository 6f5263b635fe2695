//! A dump has no role's settings, and without `--create` not its database's either. Hosts set `search_path` in both.

use anyhow::Result;

use super::{Gaps, open};
use crate::engine::Endpoint;

/// Where the database has no `search_path` of its own, puts the schemas that hold only extensions on it, as Supabase
/// and Heroku do. `is_untold` is for a dump that would not have the setting if production had one.
pub async fn assume(endpoint: &Endpoint, is_untold: bool, gaps: &mut Gaps) -> Result<()> {
    let connection = open(endpoint, &endpoint.database).await?;
    let is_set = r"
        SELECT FROM pg_db_role_setting s JOIN pg_database d ON d.oid = s.setdatabase, unnest(s.setconfig) setting
        WHERE d.datname = current_database() AND s.setrole = 0 AND setting LIKE 'search\_path=%'";
    if !connection.query(is_set, &[]).await?.is_empty() {
        return Ok(());
    }
    let of_extensions = r"
        SELECT DISTINCT quote_ident(n.nspname) FROM pg_extension e JOIN pg_namespace n ON n.oid = e.extnamespace
        WHERE n.nspname IN ('extensions', 'heroku_ext')
           OR $1 AND e.extrelocatable AND n.nspname NOT IN ('public', 'pg_catalog')
              AND NOT EXISTS (SELECT FROM pg_class WHERE relnamespace = n.oid AND relkind IN ('r', 'p'))
        ORDER BY 1";
    let rows = connection.query(of_extensions, &[&is_untold]).await?;
    let schemas = rows.iter().map(|row| row.try_get(0)).collect::<Result<Vec<String>, _>>()?;
    if !schemas.is_empty() {
        let path = format!("\"$user\", public, {}", schemas.join(", "));
        let database = crate::sql::postgres::quote(&endpoint.database);
        connection.batch_execute(&format!("ALTER DATABASE {database} SET search_path = {path}")).await?;
        gaps.search_path = Some(path);
    }
    // To guess that the application's own schemas are on the path could pass a migration that fails in production.
    let off_path = r"
        SELECT c.relname::text, n.nspname::text FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE $1 AND c.relkind IN ('r', 'p', 'v', 'm') AND NOT c.relispartition AND c.oid >= 16384
          AND NOT pg_table_is_visible(c.oid)
        ORDER BY 1, 2 LIMIT 10000";
    for row in connection.query(off_path, &[&is_untold]).await? {
        gaps.tables_off_path.insert(row.try_get(0)?, row.try_get(1)?);
    }
    Ok(())
}
