//! Creates missing accounts. A trigger or a view whose definer is missing restores well, and then fails on every use.

use anyhow::{Context, Result};

use super::connection::Connection;
use crate::engine::Endpoint;
use crate::sql::mysql::{literal, quote};
use crate::sql::roles::{NamedRole, RoleUse};

/// Creates those that the server lacks, and names them. Nobody can log in to a stub. It takes a connection of its own,
/// since the script's may hold `LOCK TABLES`.
pub async fn create_missing(endpoint: &Endpoint, accounts: Vec<NamedRole>) -> Result<Vec<String>> {
    let mut connection = Connection::ours(&Endpoint { database: String::new(), ..endpoint.clone() }).await?;
    let mut created = Vec::new();
    for account in accounts {
        let (user, host) = account.name.rsplit_once('@').unwrap_or((&account.name, "%"));
        let (name, condition) = (
            format!("{}@{}", quote(user), quote(host)),
            format!("user = {} AND host = {}", literal(user), literal(host)),
        );
        let cannot = || format!("cannot create a stub for the account {name}");
        let known =
            connection.rows(&format!("SELECT authentication_string = '' FROM mysql.user WHERE {condition}")).await??;
        if known.is_empty() {
            connection.run(format!("CREATE USER {name} ACCOUNT LOCK")).await?.with_context(cannot)?;
            created.push(format!("{user}@{host}"));
        }
        // Any other stub has only what it is granted, so that a lost grant shows. A real account has a password.
        if account.usage == RoleUse::Definer && known.concat().iter().all(|is_stub| is_stub == "1") {
            connection.run(format!("GRANT ALL ON *.* TO {name}")).await?.with_context(cannot)?;
        }
    }
    connection.close().await;
    Ok(created)
}
