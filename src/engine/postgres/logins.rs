//! Reads the roles, and the settings that refuse their writes or logins.

use anyhow::Result;

use crate::engine::schema::unless_empty;
use crate::engine::{Client, RefusingSetting, Role, TextRows, unless_denied};

/// From PostgreSQL 16 on, `rolinherit` is only the default for later grants.
const ROLES: &str = "
    SELECT rolname, rolinherit AND NOT rolsuper AND oid IN (SELECT member FROM pg_catalog.pg_auth_members)
                    AND current_setting('server_version_num')::int < 160000
    FROM pg_catalog.pg_roles";

/// Gives a setting's name, and the role that it is set for or an empty text. A role that may write to no table loses
/// nothing by it. Settings are those of the role that logs in, so a group with an exempt member can write.
const OF_ROLES_AND_DATABASE: &str = r"
    WITH own AS (
        SELECT DISTINCT ON (setrole) setrole, split_part(setting, '=', 2)::bool AS is_on
        FROM pg_catalog.pg_db_role_setting, unnest(setconfig) AS setting
        WHERE setting LIKE 'default\_transaction\_read\_only=%'
          AND setdatabase IN (0, (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database()))
        ORDER BY setrole, setdatabase DESC)
    SELECT 'default_transaction_read_only', '' FROM own
    WHERE setrole = 0 AND is_on AND NOT EXISTS (SELECT FROM own WHERE NOT is_on)
    UNION ALL
    SELECT 'default_transaction_read_only', rolname FROM pg_catalog.pg_roles r LEFT JOIN own ON r.oid = setrole
    WHERE coalesce(is_on, EXISTS (SELECT FROM own WHERE setrole = 0 AND is_on)
        AND EXISTS (SELECT FROM own WHERE NOT is_on)
        AND NOT EXISTS (SELECT FROM own JOIN pg_catalog.pg_roles m ON m.oid = setrole
                        WHERE NOT is_on AND NOT m.rolsuper AND pg_catalog.pg_has_role(m.oid, r.oid, 'MEMBER'))
    ) AND EXISTS (
        SELECT FROM pg_catalog.pg_class c WHERE c.oid >= 16384 AND relkind IN ('r', 'p')
          AND pg_catalog.has_table_privilege(r.oid, c.oid, 'INSERT, UPDATE, DELETE'))
    UNION ALL
    SELECT 'connection limit', '' FROM pg_catalog.pg_database WHERE datname = current_database() AND datconnlimit = 0
    UNION ALL
    SELECT 'connection limit', rolname FROM pg_catalog.pg_roles r WHERE rolconnlimit = 0 AND EXISTS (
        SELECT FROM pg_catalog.pg_shdepend WHERE refobjid = r.oid
          AND dbid = (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database()))
    ORDER BY 1, 2";

/// `ALTER SYSTEM`. Only a superuser may read this, or write it.
const OF_SYSTEM: &str = "
    SELECT DISTINCT name, '' FROM pg_catalog.pg_file_settings
    WHERE CASE WHEN name = 'default_transaction_read_only' AND applied THEN setting::bool END";

pub async fn read(client: &mut dyn Client) -> Result<Vec<Role>> {
    Ok(client
        .text_rows(ROLES)
        .await?
        .into_iter()
        .map(|[name, inherits]| Role { name, inherits: inherits == "t" })
        .collect())
}

pub async fn refusing_settings(client: &mut dyn Client) -> Result<Vec<RefusingSetting>> {
    let mut rows = client.text_rows(OF_ROLES_AND_DATABASE).await?;
    rows.extend(unless_denied(client.try_text_rows(OF_SYSTEM).await?)?.unwrap_or_default());
    Ok(rows.into_iter().map(|[name, role]| RefusingSetting { name, role: unless_empty(role) }).collect())
}
