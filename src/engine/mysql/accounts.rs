//! Stub accounts. A trigger or a view whose definer is missing restores well, and then fails on every use.

use std::collections::HashSet;

use anyhow::{Context, Result};

use super::connection::{Connection, literal, quote};
use crate::engine::Endpoint;
use crate::engine::tokens::{Token, Tokens, unquote};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Account {
    user: String,
    host: String,
}

/// Follows a script's statements, and tells which accounts each needs that no earlier one created.
#[derive(Default)]
pub struct Accounts {
    seen: HashSet<Account>,
}

impl Accounts {
    pub fn needed_by(&mut self, tokens: &Tokens) -> Vec<Account> {
        let after = |word: &str| tokens.iter().position(|token| token.is(word)).map_or(&[][..], |at| &tokens[at + 1..]);
        let named = if tokens.starts_with(&["create", "user"]) || tokens.starts_with(&["create", "role"]) {
            self.seen.extend(list(
                &tokens[if tokens.get(2).is_some_and(|token| token.is("if")) { 5.min(tokens.len()) } else { 2 }..],
            ));
            Vec::new()
        } else if tokens.starts_with(&["grant"]) {
            list(after("to"))
        } else if tokens.starts_with(&["create"]) || tokens.starts_with(&["alter"]) {
            after("definer")
                .split_first()
                .filter(|(first, _)| first.is("="))
                .map(|(_, rest)| list(rest))
                .unwrap_or_default()
        } else {
            Vec::new()
        };
        named.into_iter().filter(|account| self.seen.insert(account.clone())).collect()
    }
}

/// Reads `'a'@'%', b@localhost, c`.
fn list(mut tokens: &[Token]) -> Vec<Account> {
    let text = |token: &Token| token.name().map_or_else(|| unquote(token.text), str::to_owned);
    let mut accounts = Vec::new();
    loop {
        let (user, host, rest) = match tokens {
            [user, at, host, rest @ ..] if at.is("@") => (user, text(host), rest),
            [user, rest @ ..] => (user, "%".to_owned(), rest),
            [] => return accounts,
        };
        if !user.is_any(&["current_user", "current_role", "public"]) {
            accounts.push(Account { user: text(user), host: host.to_lowercase() });
        }
        match rest {
            [comma, more @ ..] if comma.is(",") => tokens = more,
            _ => return accounts,
        }
    }
}

/// Creates those that the server lacks, and names them. Nobody can log in to a stub. It takes a connection of its own,
/// since the script's may hold `LOCK TABLES`.
pub async fn create_missing(endpoint: &Endpoint, accounts: Vec<Account>) -> Result<Vec<String>> {
    let mut connection = Connection::ours(&Endpoint { database: String::new(), ..endpoint.clone() }).await?;
    let mut created = Vec::new();
    for Account { user, host } in accounts {
        let known = format!("SELECT 1 FROM mysql.user WHERE user = {} AND host = {}", literal(&user), literal(&host));
        if connection.rows(&known).await??.is_empty() {
            let name = format!("{}@{}", quote(&user), quote(&host));
            let sql = format!("CREATE USER {name} ACCOUNT LOCK; GRANT ALL ON *.* TO {name}");
            connection.run(sql).await?.with_context(|| format!("cannot create a stub for the account {name}"))?;
            created.push(format!("{user}@{host}"));
        }
    }
    connection.close().await;
    Ok(created)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::mysql::script::tokens;

    #[test]
    fn definers_and_grantees_are_needed_once() {
        let mut accounts = Accounts::default();
        let mut needed =
            |sql| accounts.needed_by(&tokens(sql)).iter().map(|a| format!("{}@{}", a.user, a.host)).collect::<Vec<_>>();
        assert_eq!(needed("/*!50003 CREATE*/ /*!50017 DEFINER=`a``1`@`10.%`*/ /*!50003 TRIGGER t */"), ["a`1@10.%"]);
        assert_eq!(needed("CREATE USER IF NOT EXISTS 'b'@'%'"), [""; 0]);
        assert_eq!(needed("GRANT SELECT ON t TO b, 'c'@localhost, `a``1`@`10.%`"), ["c@localhost"]);
        assert_eq!(needed("CREATE DEFINER = CURRENT_USER SQL SECURITY DEFINER VIEW v AS SELECT 1"), [""; 0]);
    }
}
