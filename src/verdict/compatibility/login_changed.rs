//! A statement takes away a login, or something that it needs. No account of production's can log in to the clone, and
//! the gate does not know which one the running version uses, so this is read from the statements.

use std::collections::BTreeMap;

use crate::model::{Family, Finding, FindingId, Severity};
use crate::sql::Dialect;
use crate::sql::logins::{LoginChange, LoginLoss, login_changes};
use crate::verdict::{Evidence, finding};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let Some(clone) = evidence.clone.filter(|_| evidence.results.is_complete) else { return Vec::new() };
    let dialect = Dialect(clone.server.flavour);
    let old_version = &evidence.results.old_version;
    // Where the logins cannot be read, any may be in use.
    let may_be_in_use = |role: &String, must_inherit: bool| {
        let logins = old_version.logins.as_ref();
        logins.is_none_or(|all| all.iter().any(|it| it.name == *role && (it.inherits || !must_inherit)))
    };
    let (mut new_roles, mut new_memberships, mut losses) = (Vec::new(), Vec::new(), BTreeMap::new());
    for (place, statement) in evidence.statements_sent() {
        for (role, change) in login_changes(statement) {
            match change {
                LoginChange::Created => {
                    match (losses.remove(&(role.clone(), LoginLoss::Removed)), may_be_in_use(&role, false)) {
                        (None, true) => {}
                        // The name is back, but it is another role's.
                        (Some(removed_at), true) => {
                            losses.insert((role.clone(), LoginLoss::Password), removed_at);
                            new_roles.push(role);
                        }
                        (_, false) => new_roles.push(role),
                    }
                }
                LoginChange::Undoes(loss) => {
                    let key = (role, loss);
                    if losses.remove(&key).is_none() && matches!(key.1, LoginLoss::Membership(_)) {
                        new_memberships.push(key);
                    }
                }
                LoginChange::Causes(loss) => {
                    let key = (role, loss);
                    if !new_roles.contains(&key.0) && !new_memberships.contains(&key) {
                        losses.insert(key, place);
                    }
                }
            }
        }
    }
    losses.retain(|(role, loss), _| *loss != LoginLoss::Inheritance || may_be_in_use(role, true));
    let checked_roles = &old_version.roles;
    let is_told_otherwise = |role: &String, loss: &LoginLoss| match loss {
        LoginLoss::Removed => checked_roles.contains(role),
        LoginLoss::ConnectionLimit if dialect.family() == Family::Postgres && checked_roles.contains(role) => true,
        _ => losses.contains_key(&(role.clone(), LoginLoss::Removed)),
    };
    let found =
        losses.iter().filter(|((role, loss), _)| !is_told_otherwise(role, loss)).map(|((role, loss), place)| {
            let (what, label) = described(loss);
            let effect = match loss {
                LoginLoss::Membership(_) | LoginLoss::Inheritance | LoginLoss::DefaultRole => {
                    "if the running version relies on them, its queries fail"
                }
                LoginLoss::ConnectPrivilege(_) => {
                    "if the running version relies on that grant, its new connections fail"
                }
                _ => "if the running version uses it, its new connections fail",
            };
            let message = format!("{role} {what}; {effect}");
            let fix = "move the running version to another login first, and change this one in a later release";
            Finding {
                objects: vec![role.clone()],
                locations: Vec::from_iter(evidence.location(*place, label)),
                ..finding(FindingId::LoginChanged, Severity::Warning, message, fix)
            }
        });
    found.collect()
}

/// What happens to the role, and a label for the statement.
fn described(loss: &LoginLoss) -> (String, &'static str) {
    match loss {
        LoginLoss::Removed => ("is dropped or renamed".into(), "takes the login away"),
        LoginLoss::Locked | LoginLoss::ConnectionLimit => ("can no longer log in".into(), "takes the login away"),
        LoginLoss::Password => ("can no longer log in with its old password".into(), "ends the old password"),
        LoginLoss::Expiry => ("can no longer log in once its password expires".into(), "sets the expiry"),
        LoginLoss::TlsRequired => ("can no longer log in without the required TLS".into(), "requires TLS"),
        LoginLoss::ConnectPrivilege(database) => (format!("loses CONNECT on {database}"), "revokes CONNECT"),
        LoginLoss::Membership(group) => (format!("is left without the rights of {group}"), "takes the rights away"),
        LoginLoss::Inheritance | LoginLoss::DefaultRole => {
            ("is left without the rights of its roles".into(), "takes the rights away")
        }
    }
}
