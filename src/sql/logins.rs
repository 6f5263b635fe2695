//! What a statement does to the login of a role or an account.

use super::Statement;
use super::operation::{Alter, Alteration, Create, Grant, Name, ObjectKind, Operation};
use crate::model::Family;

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

/// Each with the role's name, which on MySQL and MariaDB is `user@host`.
pub fn login_changes(statement: &Statement) -> Vec<(String, LoginChange)> {
    let mut found = Vec::new();
    // The migration's own role has no name here, and is not the running version's.
    let mut add = |role: &Name, change| match role.is_computed() {
        true => found.push(("<computed name>".to_owned(), change)),
        false => found.extend((!role.name.is_empty()).then(|| (role.name.clone(), change))),
    };
    for operation in statement.operations() {
        match operation {
            Operation::Create(Create { kind: ObjectKind::Role, name, replaces, .. }) => {
                add(name, Created);
                if *replaces {
                    add(name, Causes(LoginLoss::Password));
                }
            }
            Operation::Drop(drop) if drop.kind == ObjectKind::Role => {
                drop.names.iter().for_each(|role| add(role, Causes(LoginLoss::Removed)));
            }
            Operation::Alter(Alter { kind: ObjectKind::Role, name, actions, .. }) => {
                for action in actions {
                    match &action.kind {
                        Alteration::Login(change) => add(name, change.clone()),
                        Alteration::Rename(new) => {
                            add(name, Causes(LoginLoss::Removed));
                            add(new, Created);
                        }
                        _ => {}
                    }
                }
            }
            Operation::Grant(grant) if !grant.is_only_option => {
                let change = if grant.is_revoke || grant.is_not_inherited { Causes } else { Undoes };
                for loss in losses_without(grant, statement.dialect.family()) {
                    grant.grantees.iter().for_each(|role| add(role, change(loss.clone())));
                }
            }
            _ => {}
        }
    }
    found
}

/// What a role loses with these rights. Those on tables and routines are left to the queries that run as each role.
fn losses_without(grant: &Grant, family: Family) -> Vec<LoginLoss> {
    let names = grant.objects.iter().map(|object| object.name.clone());
    match (grant.kind, family) {
        (ObjectKind::Role, _) => names.map(LoginLoss::Membership).collect(),
        (ObjectKind::Database, Family::Postgres)
            if grant.privileges.iter().any(|it| it == "connect" || it == "all") =>
        {
            names.filter(|name| name != "template0" && name != "template1").map(LoginLoss::ConnectPrivilege).collect()
        }
        _ => Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Flavour;
    use crate::sql::{Reader, split};

    fn of(code: &str) -> Vec<(String, LoginChange)> {
        login_changes(&split(Flavour::Postgres, &format!("DO $$ BEGIN {code}; END $$"), Reader::Server).unwrap()[0])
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
