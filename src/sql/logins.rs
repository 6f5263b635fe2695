//! What a statement does to the login of a role or an account.

use super::mysql::accounts;
use super::tokens::{Token, Tokens, starts_with};
use super::{Dialect, Statement};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LoginChange {
    Created,
    Locked,
    Unlocked,
    /// The old one no longer works.
    Password,
}

/// Each with the role's name, which on MySQL and MariaDB is `user@host`.
pub fn login_changes(dialect: Dialect, statement: &Statement) -> Vec<(String, LoginChange)> {
    if !["CREATE", "ALTER", "SET", "DO"].iter().any(|verb| statement.starts_with(verb)) {
        return Vec::new();
    }
    let tokens = dialect.tokens(&statement.sql);
    if let [verb, .., code] = &tokens[..]
        && verb.is("do")
    {
        let inner = dialect.tokens(code.text.strip_prefix('$').and_then(|it| it.split_once('$')).unwrap_or_default().1);
        return inner.statements().flat_map(|it| (0..it.len()).flat_map(|at| of_tokens(dialect, &it[at..]))).collect();
    }
    of_tokens(dialect, &tokens)
}

fn of_tokens(dialect: Dialect, tokens: &[Token]) -> Vec<(String, LoginChange)> {
    let (verb, rest) = match tokens {
        [verb, noun, rest @ ..] if verb.is_any(&["create", "alter"]) && noun.is_any(&["role", "user"]) => (verb, rest),
        [verb, _, _, rest @ ..] if starts_with(tokens, &["set", "password", "for"]) => (verb, rest),
        _ => return Vec::new(),
    };
    let condition = [&["if", "not", "exists"][..], &["if", "exists"]].into_iter().find(|it| starts_with(rest, it));
    let rest = Tokens(rest[condition.map_or(0, <[_]>::len)..].to_vec());
    let names: Vec<_> = match dialect.either(true, false) {
        true => rest.first().and_then(Token::name).map(str::to_owned).into_iter().collect(),
        false => accounts::list(&rest).into_iter().map(|it| format!("{}@{}", it.user, it.host)).collect(),
    };
    let changes = match () {
        () if verb.is("create") => vec![LoginChange::Created],
        () if dialect.either(true, false) => on_postgres(&rest),
        () => on_mysql(&rest, verb.is("set")),
    };
    names.iter().flat_map(|name| changes.iter().map(|change| (name.clone(), *change))).collect()
}

/// From the role's name on.
fn on_postgres(tokens: &[Token]) -> Vec<LoginChange> {
    let options = tokens.get(1..).unwrap_or_default();
    // `ALTER ROLE ... SET` and `ALTER USER MAPPING FOR` have names of their own.
    if options.first().is_some_and(|it| it.is_any(&["set", "reset", "in", "rename", "for"])) {
        return Vec::new();
    }
    let known =
        [("nologin", LoginChange::Locked), ("login", LoginChange::Unlocked), ("password", LoginChange::Password)];
    known.into_iter().filter(|(word, _)| options.iter().any(|it| it.is(word))).map(|(_, change)| change).collect()
}

/// From the first account on.
fn on_mysql(tokens: &Tokens, sets_password: bool) -> Vec<LoginChange> {
    let expires_later = ["never", "default", "interval"].iter().any(|word| tokens.contains(&["expire", word]));
    let ends_password = ((sets_password || tokens.contains(&["identified"])) && !tokens.contains(&["retain"]))
        || (tokens.contains(&["password", "expire"]) && !expires_later);
    let known = [
        (tokens.contains(&["account", "lock"]), LoginChange::Locked),
        (tokens.contains(&["account", "unlock"]), LoginChange::Unlocked),
        (ends_password, LoginChange::Password),
    ];
    known.into_iter().filter_map(|(applies, change)| applies.then_some(change)).collect()
}
