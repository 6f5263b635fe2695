//! Finds the accounts that a script names as definers and in grants.

use std::collections::HashSet;

use crate::sql::tokens::{Token, Tokens, unquote};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Account {
    pub user: String,
    pub host: String,
    /// Code runs with its rights, which the script does not give.
    pub is_definer: bool,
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
            let first = if tokens.get(2).is_some_and(|token| token.is("if")) { 5.min(tokens.len()) } else { 2 };
            self.seen.extend(list(&tokens[first..]).into_iter().map(|it| Account { is_definer: true, ..it }));
            Vec::new()
        } else if tokens.starts_with(&["grant"]) {
            list(after("to"))
        } else if tokens.starts_with(&["create"]) || tokens.starts_with(&["alter"]) {
            after("definer")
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
        let mut needed =
            |sql| accounts.needed_by(&tokens(sql)).iter().map(|a| format!("{}@{}", a.user, a.host)).collect::<Vec<_>>();
        assert_eq!(needed("/*!50003 CREATE*/ /*!50017 DEFINER=`a``1`@`10.%`*/ /*!50003 TRIGGER t */"), ["a`1@10.%"]);
        assert_eq!(needed("CREATE USER IF NOT EXISTS 'b'@'%'"), [""; 0]);
        assert_eq!(needed("GRANT SELECT ON t TO b, 'c'@localhost, `a``1`@`10.%`"), ["c@localhost"]);
        assert_eq!(needed("CREATE DEFINER = CURRENT_USER SQL SECURITY DEFINER VIEW v AS SELECT 1"), [""; 0]);
    }
}
