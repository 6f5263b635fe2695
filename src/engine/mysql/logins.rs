//! Reads the accounts, and the settings that refuse their writes or logins.

use anyhow::Result;

use super::connection::Connection;
use crate::engine::{RefusingSetting, Role, unless_denied};

/// MariaDB before 11.1 has only `tx_read_only`, and later ones have both names.
const REFUSING_SETTINGS: &str = "
    SHOW GLOBAL VARIABLES WHERE Value NOT IN ('OFF', '0')
    AND Variable_name IN ('read_only', 'super_read_only', 'transaction_read_only', 'tx_read_only', 'offline_mode')";

pub async fn read(connection: &mut Connection) -> Result<Option<Vec<Role>>> {
    let rows = unless_denied(connection.rows("SELECT CONCAT(user, '@', LOWER(host)) FROM mysql.user").await?)?;
    Ok(rows.map(|rows| rows.into_iter().flatten().map(|name| Role { name, inherits: false }).collect()))
}

pub async fn refusing_settings(connection: &mut Connection) -> Result<Vec<RefusingSetting>> {
    let rows = connection.rows(REFUSING_SETTINGS).await??;
    Ok(rows.iter().filter_map(|row| Some(RefusingSetting { name: row.first()?.clone(), role: None })).collect())
}
