//! A login with the grants of one of the snapshot's accounts or roles. The account itself stays locked, since others
//! may know its password, and its host would not match the gate's.

use anyhow::{Context, Result};

use super::connection::Connection;
use crate::engine::{Endpoint, ErrorKind};
use crate::sql::mysql::{literal, quote, tokens};
use crate::support::cleanup_process::random_word;

pub const FOR_MIGRATIONS: &str = "migration_gate_deploy";

/// `role` is `name` or `name@host`. None if there is no such account. An earlier login of this name is replaced.
pub async fn create(endpoint: &Endpoint, role: &str, login: &str) -> Result<Option<Endpoint>> {
    let mut connection = Connection::ours(endpoint).await?;
    let cannot =
        || format!("cannot make a login for {role}; on an external clone, give that account's own URL instead");
    let find = format!(
        "SELECT user, host FROM mysql.user WHERE {} IN (user, CONCAT(user, '@', host)) ORDER BY 2",
        literal(role)
    );
    let found = connection.rows(&find).await?.with_context(cannot)?;
    let account = match found.first().map(Vec::as_slice) {
        // MariaDB's roles have no host.
        Some([user, host]) if host.is_empty() && connection.is_mariadb => quote(user),
        Some([user, host]) => format!("{}@{}", quote(user), quote(host)),
        _ => return Ok(None),
    };
    let (password, copy) = (random_word(16)?, format!("{login}@'%'"));
    let create = format!("DROP USER IF EXISTS {copy}; CREATE USER {copy} IDENTIFIED BY '{password}'");
    connection.run(create).await?.with_context(cannot)?;
    let grants = connection.rows(&format!("SHOW GRANTS FOR {account}")).await?.with_context(cannot)?;
    let roles_on = format!("SET DEFAULT ROLE ALL TO {copy}");
    for sql in grants.concat().iter().filter_map(|grant| for_another(grant, &copy)).chain([roles_on]) {
        // A grant outlives its table, but cannot be made without it. Only MySQL has the last statement.
        match connection.run(sql).await? {
            // The login would have fewer rights than the account, and what it cannot do would go unchecked.
            Err(rejection) if rejection.cause == ErrorKind::Denied => return Err(rejection).with_context(cannot),
            _ => {}
        }
    }
    connection.close().await;
    Ok(Some(Endpoint { user: login.into(), password, ..endpoint.clone() }))
}

/// A line of `SHOW GRANTS` for another account, without the password that MariaDB prints in it.
fn for_another(grant: &str, account: &str) -> Option<String> {
    let tokens = tokens(grant);
    let before_account = tokens.iter().find(|token| token.is_any(&["to", "from", "for"]))?;
    let option = if tokens.contains(&["with", "grant", "option"]) { " WITH GRANT OPTION" } else { "" };
    Some(format!("{} {account}{option}", &grant[..before_account.span_in(grant).end]))
}
