//! A statement takes away a login, or changes its password. No account of production's can log in to the clone, and
//! the gate does not know which one the running version uses, so this is read from the statements.

use std::collections::BTreeMap;

use crate::model::{Finding, Severity};
use crate::sql::Dialect;
use crate::sql::logins::{LoginChange, login_changes};
use crate::verdict::{Evidence, finding};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let Some(clone) = evidence.clone.filter(|_| evidence.results.is_complete) else { return Vec::new() };
    let (mut new_roles, mut changes) = (Vec::new(), BTreeMap::new());
    for (place, statement) in evidence.statements_sent() {
        for (role, change) in login_changes(Dialect(clone.server.flavour), statement) {
            match change {
                LoginChange::Created => new_roles.push(role),
                LoginChange::Unlocked => drop(changes.remove(&(role, LoginChange::Locked))),
                _ if new_roles.contains(&role) => {}
                _ => drop(changes.insert((role, change), place)),
            }
        }
    }
    let found = changes.into_iter().map(|((role, change), place)| {
        let (what, label) = match change {
            LoginChange::Locked => ("can no longer log in", "takes the login away"),
            _ => ("can no longer log in with its old password", "ends the old password"),
        };
        let message = format!("{role} {what}; if the running version uses it, its new connections fail");
        let fix = "move the running version to another login first, and change this one in a later release";
        Finding {
            objects: vec![role],
            locations: Vec::from_iter(evidence.location(place, label)),
            ..finding("login-changed", Severity::Warning, message, fix)
        }
    });
    found.collect()
}
