//! What a statement does to the login of a role or an account.

use super::mysql::accounts;
use super::postgres::script::string_body;
use super::tokens::{Token, Tokens, split_at_word, starts_with, unquote, without_prefix};
use super::{Dialect, Statement};

/// Why a client that could log in and work no longer can.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LoginLoss {
    /// Dropped or renamed.
    Removed,
    Locked,
    ConnectionLimit,
    /// The old one no longer works.
    Password,
    Expiry,
    TlsRequired,
    /// On this database.
    ConnectPrivilege(String),
    /// In this role, or only the rights that come with it.
    Membership(String),
    /// PostgreSQL's `NOINHERIT`.
    Inheritance,
    /// On MySQL and MariaDB, no role is active after a login.
    DefaultRole,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LoginChange {
    /// Unless it exists, as after `IF NOT EXISTS`.
    Created,
    Causes(LoginLoss),
    Undoes(LoginLoss),
}

use LoginChange::{Causes, Created, Undoes};

/// Stands in for what `EXECUTE` fills in at run time.
const COMPUTED_NAME: &str = r#" "<computed name>" "#;

/// Each with the role's name, which on MySQL and MariaDB is `user@host`.
pub fn login_changes(dialect: Dialect, statement: &Statement) -> Vec<(String, LoginChange)> {
    let verbs = ["CREATE", "ALTER", "DROP", "RENAME", "GRANT", "REVOKE", "SET", "DO"];
    if !verbs.iter().any(|verb| statement.starts_with(verb)) {
        return Vec::new();
    }
    let tokens = dialect.tokens(&statement.sql);
    match tokens.starts_with(&["do"]) {
        true => strings(&tokens).flat_map(|code| of_block(dialect, &code)).collect(),
        false => of_statement(dialect, &tokens),
    }
}

fn strings(tokens: &[Token]) -> impl Iterator<Item = String> {
    tokens.iter().filter(|it| it.is_literal()).filter_map(|it| match it.text.starts_with('\'') {
        true => Some(unquote(it.text)),
        false => string_body(it.text).map(str::to_owned),
    })
}

/// The code of a `DO`.
fn of_block(dialect: Dialect, code: &str) -> Vec<(String, LoginChange)> {
    let of_part = |part: &[Token]| match starts_with(part, &["execute"]) {
        true => dialect.tokens(&executed(part)).statements().flat_map(|it| of_statement(dialect, it)).collect(),
        false => of_statement(dialect, part),
    };
    dialect.tokens(code).split(|it| it.is_any(&[";", "begin", "then", "else", "loop"])).flat_map(of_part).collect()
}

/// What an `EXECUTE` makes with `format`, or joins with `||`.
fn executed(tokens: &[Token]) -> String {
    match starts_with(tokens, &["execute", "format"]) {
        true => strings(tokens).next().unwrap_or_default().replace("%I", COMPUTED_NAME).replace("%s", COMPUTED_NAME),
        false => strings(tokens).map(|piece| piece + COMPUTED_NAME).collect(),
    }
}

fn of_statement(dialect: Dialect, tokens: &[Token]) -> Vec<(String, LoginChange)> {
    let each = |roles: &[Token], changes: &[LoginChange]| -> Vec<_> {
        let of_role = |role: String| changes.iter().map(move |change| (role.clone(), change.clone()));
        names(dialect, roles).into_iter().flat_map(of_role).collect()
    };
    let created_or_given_a_password = [Created, Causes(LoginLoss::Password)];
    let renamed = |roles: &[Token]| match split_at_word(roles, "to") {
        Some((old, new)) => [each(old, &[Causes(LoginLoss::Removed)]), each(new, &[Created])].concat(),
        None => Vec::new(),
    };
    let Some((verb, rest)) = tokens.split_first() else { return Vec::new() };
    if verb.is_any(&["grant", "revoke"]) {
        let word = if verb.is("grant") { "to" } else { "from" };
        let Some((rights, roles)) = split_at_word(rest, word) else { return Vec::new() };
        let takes_away = verb.is("revoke") || Tokens(roles.to_vec()).contains(&["inherit", "false"]);
        let change = if takes_away { Causes } else { Undoes };
        let mut changes = each(roles, &Vec::from_iter(losses_without(dialect, rights).into_iter().map(change)));
        for account in accounts::given_a_password(roles) {
            changes.extend(created_or_given_a_password.clone().map(|change| (account.to_string(), change)));
        }
        return changes;
    }
    if let Some(accounts) = tokens.get(3..).filter(|_| starts_with(tokens, &["set", "password", "for"])) {
        return each(accounts, &on_mysql(accounts, true));
    }
    if starts_with(tokens, &["set", "default", "role"]) {
        let accounts = split_at_word(rest, "for").or_else(|| split_at_word(rest, "to"));
        return accounts.map_or_else(Vec::new, |(roles, accounts)| each(accounts, &on_mysql(roles, false)));
    }
    let rest = match without_prefix(rest, &["or", "replace"]) {
        [noun, rest @ ..] if noun.is_any(&["role", "user"]) => rest,
        _ => return Vec::new(),
    };
    let roles = without_prefix(without_prefix(rest, &["if", "not", "exists"]), &["if", "exists"]);
    match roles {
        [mapping, next, ..] if mapping.is("mapping") && next.is_any(&["for", "if"]) => Vec::new(),
        _ if starts_with(tokens, &["create", "or", "replace", "user"]) => each(roles, &created_or_given_a_password),
        _ if verb.is("create") => each(roles, &[Created]),
        _ if verb.is("drop") => each(roles, &[Causes(LoginLoss::Removed)]),
        _ if verb.is("rename") => roles.split(|it| it.is(",")).flat_map(renamed).collect(),
        _ if !verb.is("alter") => Vec::new(),
        [_, action, ..] if action.is("rename") => renamed(roles),
        [_, options @ ..] if dialect.either(true, false) => each(roles, &on_postgres(options)),
        _ => each(roles, &on_mysql(roles, false)),
    }
}

/// The list of names that the tokens begin with. The migration's own role is not the running version's.
fn names(dialect: Dialect, tokens: &[Token]) -> Vec<String> {
    if dialect.either(false, true) {
        return accounts::list(tokens).iter().map(ToString::to_string).collect();
    }
    let commas = tokens.iter().skip(1).step_by(2).take_while(|it| it.is(",")).count();
    let others = tokens
        .iter()
        .step_by(2)
        .take(commas + 1)
        .filter(|it| !it.is_any(&["current_user", "current_role", "session_user"]));
    others.filter_map(|it| if it.is("public") { Some("PUBLIC") } else { it.name() }).map(str::to_owned).collect()
}

/// What a role loses with these rights. Those on tables and routines are left to the queries that run as each role.
fn losses_without(dialect: Dialect, rights: &[Token]) -> Vec<LoginLoss> {
    let rights = without_prefix(without_prefix(rights, &["if", "exists"]), &["inherit", "option", "for"]);
    if rights.iter().any(|it| it.is("option")) {
        return Vec::new();
    }
    match split_at_word(rights, "on") {
        None => names(dialect, rights).into_iter().map(LoginLoss::Membership).collect(),
        Some((privileges, [kind, databases @ ..]))
            if dialect.either(kind.is("database"), false)
                && privileges.iter().any(|it| it.is_any(&["connect", "all"])) =>
        {
            let used = names(dialect, databases).into_iter().filter(|it| it != "template0" && it != "template1");
            used.map(LoginLoss::ConnectPrivilege).collect()
        }
        Some(_) => Vec::new(),
    }
}

/// Takes whether a statement causes each loss, and whether it sets the same thing in any way.
fn changes<const N: usize>(known: [(LoginLoss, bool, bool); N]) -> Vec<LoginChange> {
    let change = |(loss, is_caused, is_set)| match (is_caused, is_set) {
        (true, _) => Some(Causes(loss)),
        (false, true) => Some(Undoes(loss)),
        (false, false) => None,
    };
    known.into_iter().filter_map(change).collect()
}

/// What follows the role's name.
fn on_postgres(options: &[Token]) -> Vec<LoginChange> {
    // `ALTER ROLE ... SET` has names of its own.
    if options.first().is_some_and(|it| it.is_any(&["set", "reset", "in"])) {
        return Vec::new();
    }
    let options = Tokens(options.to_vec());
    let has = |words: &[&str]| options.contains(words);
    changes([
        (LoginLoss::Locked, has(&["nologin"]), has(&["login"])),
        (LoginLoss::ConnectionLimit, has(&["limit", "0"]), has(&["limit"])),
        (LoginLoss::Password, has(&["password"]), false),
        (LoginLoss::Inheritance, has(&["noinherit"]), has(&["inherit"])),
        (LoginLoss::Expiry, has(&["until"]) && !has(&["until", "'infinity'"]), has(&["until"])),
    ])
}

/// The part of a statement that has the options.
fn on_mysql(tokens: &[Token], sets_password: bool) -> Vec<LoginChange> {
    let tokens = Tokens(tokens.to_vec());
    let has = |words: &[&str]| tokens.contains(words);
    let expires_later = ["never", "default", "interval"].iter().any(|word| has(&["expire", word]));
    let ends_password = ((sets_password || has(&["identified"])) && !has(&["retain"]))
        || (has(&["password", "expire"]) && !expires_later);
    let needs_tls = ["ssl", "x509", "cipher", "issuer", "subject"].iter().any(|word| has(&["require", word]));
    changes([
        (LoginLoss::Locked, has(&["account", "lock"]), has(&["account", "unlock"])),
        // MariaDB's -1 refuses every connection, while 0 is no limit.
        (LoginLoss::ConnectionLimit, has(&["max_user_connections", "-"]), has(&["max_user_connections"])),
        (LoginLoss::Password, ends_password, false),
        (LoginLoss::TlsRequired, needs_tls, has(&["require", "none"])),
        (LoginLoss::DefaultRole, has(&["default", "role", "none"]), has(&["default", "role"])),
    ])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Flavour;

    fn of(code: &str) -> Vec<(String, LoginChange)> {
        of_block(Dialect(Flavour::Postgres), code)
    }

    #[test]
    fn a_list_of_roles_ends_at_the_first_option() {
        assert_eq!(of("CREATE ROLE a IN ROLE b, c"), [("a".to_owned(), Created)]);
        assert_eq!(of("DROP ROLE IF EXISTS a, b, current_user").len(), 2);
    }

    #[test]
    fn a_role_whose_name_is_computed_is_followed_too() {
        let locked = [("<computed name>".to_owned(), Causes(LoginLoss::Locked))];
        assert_eq!(of("EXECUTE format('ALTER ROLE %I NOLOGIN', name)"), locked);
        assert_eq!(of("EXECUTE 'ALTER ROLE ' || quote_ident(name) || ' NOLOGIN'"), locked);
        let never_expires = [("a".to_owned(), Undoes(LoginLoss::Expiry))];
        assert_eq!(of("EXECUTE 'ALTER ROLE a VALID UNTIL ''infinity'''"), never_expires);
    }
}
