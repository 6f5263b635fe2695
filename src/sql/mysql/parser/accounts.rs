//! The statements on accounts, roles and grants.

use super::{KINDS, last_as_own};
use crate::sql::cursor::Cursor;
use crate::sql::logins::{LoginChange, LoginLoss};
use crate::sql::operation::{Alter, Alteration, Clause, Create, DropObjects, Grant, Name, ObjectKind, Operation};
use crate::sql::parse::Parser;
use crate::sql::roles::RoleUse;
use crate::sql::tokens::{Token, starts_with, unquote};

/// Passes `'a'@'%'`, `b@localhost` or `c`. None for everybody, and for the session's own account.
pub(super) fn account(sql: &mut Cursor) -> Option<Name> {
    let text = |token: &Token| token.name().map_or_else(|| unquote(token.text), str::to_owned);
    let user = sql.take(1).rest.first().filter(|it| !it.is_any(&["current_user", "current_role", "public"]))?;
    let host = if sql.eat(&["@"]) { text(sql.take(1).rest.first()?).to_lowercase() } else { "%".into() };
    let name = format!("{}@{host}", text(user));
    Some(Name { schema: None, text: name.clone(), name })
}

/// Each may be followed by its options.
fn accounts(sql: Cursor) -> Vec<Name> {
    sql.list().filter_map(|mut part| account(&mut part)).collect()
}

/// For a statement whose options are a list too.
fn accounts_before_options(mut sql: Cursor) -> Vec<Name> {
    let mut found = Vec::from_iter(account(&mut sql));
    while sql.eat(&[","]) {
        found.extend(account(&mut sql));
    }
    found
}

/// No clause keeps its text, which may hold a password.
fn alter(name: Name, changes: impl IntoIterator<Item = Alteration>) -> Operation {
    let actions = changes.into_iter().map(|kind| Clause { kind, text: String::new() }).collect();
    Operation::Alter(Alter { kind: ObjectKind::Role, name, actions, ..Alter::default() })
}

fn create(parser: &mut Parser, name: Name, replaces: bool) -> Operation {
    parser.role(&name.name, RoleUse::Created);
    Operation::Create(Create { kind: ObjectKind::Role, name, replaces, ..Create::default() })
}

/// `verb` is what comes before `USER` or `ROLE`, and `sql` begins with the first account.
pub(super) fn definition(parser: &mut Parser, verb: Cursor, sql: Cursor) -> Option<Operation> {
    if verb.is_at(&["drop"]) {
        return Some(Operation::Drop(DropObjects {
            kind: ObjectKind::Role,
            names: accounts(sql),
            ..DropObjects::default()
        }));
    }
    let each = |name| match verb.is_at(&["create"]) {
        true => create(parser, name, verb.has(&["replace"])),
        false => alter(name, login_changes(sql, false)),
    };
    let names = if sql.has(&["default"]) { accounts_before_options(sql) } else { accounts(sql) };
    let operations = names.into_iter().take(1000).map(each).collect();
    last_as_own(parser, operations).or(Some(Operation::Other))
}

pub(super) fn rename(parser: &mut Parser, sql: Cursor) -> Option<Operation> {
    let pair = |mut part: Cursor| {
        let old = account(&mut part)?;
        let new = part.eat(&["to"]).then(|| account(&mut part))??;
        parser.role(&new.name, RoleUse::Created);
        Some(alter(old, [Alteration::Rename(new)]))
    };
    let operations = sql.list().filter_map(pair).collect();
    last_as_own(parser, operations)
}

/// `SET PASSWORD` or `SET DEFAULT ROLE`.
pub(super) fn set(parser: &mut Parser, whole: Cursor) -> Option<Operation> {
    let mut sql = whole;
    let names = if sql.skip_past(&["for", "to"]) { accounts_before_options(sql) } else { Vec::new() };
    let each = |name| alter(name, login_changes(whole, whole.is_at(&["password"])));
    last_as_own(parser, names.into_iter().take(1000).map(each).collect()).or(Some(Operation::Other))
}

fn login_changes(sql: Cursor, sets_password: bool) -> impl Iterator<Item = Alteration> + use<> {
    let has = |words: &[&str]| (0..sql.rest.len()).any(|at| starts_with(&sql.rest[at..], words));
    let expires_later = ["never", "default", "interval"].iter().any(|word| has(&["expire", word]));
    let ends_password = ((sets_password || has(&["identified"])) && !has(&["retain"]))
        || (has(&["password", "expire"]) && !expires_later);
    let needs_tls = ["ssl", "x509", "cipher", "issuer", "subject"].iter().any(|word| has(&["require", word]));
    let known = [
        (LoginLoss::Locked, has(&["account", "lock"]), has(&["account", "unlock"])),
        // MariaDB's -1 refuses every connection, while 0 is no limit.
        (LoginLoss::ConnectionLimit, has(&["max_user_connections", "-"]), has(&["max_user_connections"])),
        (LoginLoss::Password, ends_password, false),
        (LoginLoss::TlsRequired, needs_tls, has(&["require", "none"])),
        (LoginLoss::DefaultRole, has(&["default", "role", "none"]), has(&["default", "role"])),
    ];
    known.into_iter().filter(|(_, is_caused, is_set)| *is_caused || *is_set).map(|(loss, is_caused, _)| {
        Alteration::Login(if is_caused { LoginChange::Causes(loss) } else { LoginChange::Undoes(loss) })
    })
}

pub(super) fn grant(parser: &mut Parser, mut sql: Cursor) -> Option<Grant> {
    let is_revoke = sql.word() == "revoke";
    sql.eat(&["if", "exists"]);
    let is_only_option = sql.eat(&["admin", "option", "for"]);
    let rights = sql.until(&["on", "to", "from"]);
    let mut grant = Grant { is_revoke, is_only_option, ..Grant::default() };
    if sql.eat(&["on"]) || rights.is_at(&["all"]) {
        let privilege = |mut it: Cursor| it.until(&["(", "privileges"]).text().to_lowercase();
        let mut on = sql.until(&["to", "from"]);
        let stated = KINDS.iter().find(|(word, _)| on.rest.len() > 1 && !on.rest[1].is(".") && on.eat(&[word]));
        grant.privileges = rights.list().map(privilege).collect();
        grant.objects.extend(on.name());
        grant.kind = match stated {
            _ if grant.objects.is_empty() => ObjectKind::System,
            _ if on.is_at(&[".", "*"]) => ObjectKind::Database,
            stated => stated.map_or(ObjectKind::Table, |(_, kind)| *kind),
        };
        parser.tables.extend(grant.objects.iter().filter(|_| grant.kind == ObjectKind::Table).cloned());
    } else {
        (grant.kind, grant.objects) = (ObjectKind::Role, accounts(rights));
    }
    sql.eat_any(&["to", "from"]).then_some(())?;
    // On MariaDB, a password creates the account or replaces its old one.
    let has_password = |it: &Cursor| it.has(&["identified"]) && it.rest.last().is_some_and(|last| last.text != "''");
    for name in sql.list().filter(has_password).filter_map(|mut grantee| account(&mut grantee)) {
        let created = create(parser, name, true);
        parser.inner.push(created);
    }
    let grantees = accounts(sql);
    grantees.iter().filter(|_| !is_revoke).for_each(|grantee| parser.role(&grantee.name, RoleUse::MustExist));
    Some(Grant { grantees, ..grant })
}
