//! Finds the accounts that a script names as definers and in grants.

use std::collections::HashSet;
use std::fmt;

use crate::sql::tokens::{Token, Tokens, split_at_word, unquote, without_prefix};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Account {
    pub user: String,
    pub host: String,
    /// Code runs with its rights, which the script does not give.
    pub is_definer: bool,
}

impl fmt::Display for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.user, self.host)
    }
}

/// Follows a script's statements, and tells which accounts each needs that no earlier one created.
#[derive(Default)]
pub struct Accounts {
    seen: HashSet<Account>,
}

impl Accounts {
    pub fn needed_by(&mut self, tokens: &Tokens) -> Vec<Account> {
        self.seen.extend(created(tokens).into_iter().map(|it| Account { is_definer: true, ..it }));
        let named = if tokens.starts_with(&["grant"]) {
            list(after(tokens, "to"))
        } else if tokens.starts_with(&["create"]) || tokens.starts_with(&["alter"]) {
            after(tokens, "definer")
                .split_first()
                .filter(|(first, _)| first.is("="))
                .map(|(_, rest)| list(rest).into_iter().map(|it| Account { is_definer: true, ..it }).collect())
                .unwrap_or_default()
        } else {
            Vec::new()
        };
        // One that was only granted something is needed once more as a definer.
        let is_new = |it: &Account| {
            !self.seen.contains(&Account { is_definer: true, ..it.clone() }) && self.seen.insert(it.clone())
        };
        named.into_iter().filter(is_new).collect()
    }
}

fn after<'t, 'a>(tokens: &'t [Token<'a>], word: &str) -> &'t [Token<'a>] {
    split_at_word(tokens, word).map_or(&[], |(_, rest)| rest)
}

/// Those that exist after the statement, whether or not they did before.
fn created(tokens: &Tokens) -> Vec<Account> {
    let Some((verb, rest)) = tokens.split_first() else { return Vec::new() };
    match without_prefix(rest, &["or", "replace"]) {
        [noun, names @ ..] if verb.is("create") && noun.is_any(&["user", "role"]) => {
            without_prefix(names, &["if", "not", "exists"]).split(|it| it.is(",")).flat_map(list).collect()
        }
        _ if tokens.starts_with(&["rename", "user"]) => {
            tokens.split(|it| it.is(",")).flat_map(|pair| list(after(pair, "to"))).collect()
        }
        _ if verb.is("grant") => given_a_password(after(tokens, "to")),
        _ => Vec::new(),
    }
}

/// Those of a `GRANT`'s accounts that it gives a password, which on MariaDB creates them.
pub fn given_a_password(grantees: &[Token]) -> Vec<Account> {
    let has_password = |grantee: &&[Token]| after(grantee, "identified").last().is_some_and(|it| it.text != "''");
    grantees.split(|it| it.is(",")).filter(has_password).flat_map(list).collect()
}

/// Reads `'a'@'%', b@localhost, c`.
pub fn list(mut tokens: &[Token]) -> Vec<Account> {
    let text = |token: &Token| token.name().map_or_else(|| unquote(token.text), str::to_owned);
    let mut accounts = Vec::new();
    loop {
        let (user, host, rest) = match tokens {
            [user, at, host, rest @ ..] if at.is("@") => (user, text(host), rest),
            [user, rest @ ..] => (user, "%".to_owned(), rest),
            [] => return accounts,
        };
        if !user.is_any(&["current_user", "current_role", "public"]) {
            accounts.push(Account { user: text(user), host: host.to_lowercase(), is_definer: false });
        }
        match rest {
            [comma, more @ ..] if comma.is(",") => tokens = more,
            _ => return accounts,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sql::mysql::script::tokens;

    #[test]
    fn definers_and_grantees_are_needed_once() {
        let mut accounts = Accounts::default();
        let mut needed = |sql| accounts.needed_by(&tokens(sql)).iter().map(ToString::to_string).collect::<Vec<_>>();
        assert_eq!(needed("/*!50003 CREATE*/ /*!50017 DEFINER=`a``1`@`10.%`*/ /*!50003 TRIGGER t */"), ["a`1@10.%"]);
        assert_eq!(needed("CREATE USER IF NOT EXISTS 'b'@'%'"), [""; 0]);
        assert_eq!(needed("GRANT SELECT ON t TO b, 'c'@localhost, `a``1`@`10.%`"), ["c@localhost"]);
        assert_eq!(needed("CREATE DEFINER = CURRENT_USER SQL SECURITY DEFINER VIEW v AS SELECT 1"), [""; 0]);
    }

    #[test]
    fn an_account_that_a_statement_creates_is_not_needed() {
        let mut accounts = Accounts::default();
        let mut needed = |sql| accounts.needed_by(&tokens(sql)).into_iter().map(|it| it.user).collect::<Vec<_>>();
        assert_eq!(needed("CREATE USER a IDENTIFIED BY 'x', b IDENTIFIED BY 'y'"), [""; 0]);
        assert_eq!(needed("CREATE OR REPLACE USER c"), [""; 0]);
        assert_eq!(needed("RENAME USER x TO d, y TO e"), [""; 0]);
        assert_eq!(needed("GRANT SELECT ON t TO a, b, c, d, e, f, g IDENTIFIED BY 'x'"), ["f"]);
        assert_eq!(needed("GRANT SELECT ON t TO h IDENTIFIED BY ''"), ["h"]);
    }
}
