//! Settings by which the server refuses an application's writes or logins. The gate's own sessions are exempt from
//! most, so no derived query shows them.

use anyhow::{Context, Result};

use super::breaks::{Break, BreakKind, Broken};
use crate::checks::failure_history::{FailureHistory, FailureWindow, Progress};
use crate::engine::{CheckSession, RefusingSetting};
use crate::model::TableName;
use crate::sql::Operation;
use crate::sql::operation::{ObjectKind, Scope};

pub struct RefusingSettings {
    before: Vec<RefusingSetting>,
    history: FailureHistory<Broken>,
}

impl RefusingSettings {
    pub async fn read(session: &mut dyn CheckSession) -> Result<Self> {
        Ok(Self { before: in_force(session).await?, history: FailureHistory::default() })
    }

    pub fn may_be_changed_by(&self, operations: &[Operation]) -> bool {
        let may_change = |operation: &Operation| match operation {
            Operation::Set(setting) => setting.scope == Scope::Global,
            Operation::Alter(alter) => {
                matches!(alter.kind, ObjectKind::Role | ObjectKind::Database | ObjectKind::System)
            }
            other => *other == Operation::Unknown,
        };
        self.history.is_failing() || operations.iter().any(may_change)
    }

    /// A role that the snapshot gives nothing to is not the running version's.
    pub async fn look(&mut self, session: &mut dyn CheckSession, roles: &[&String], at: Progress) -> Result<()> {
        let mut new = in_force(session).await?;
        new.retain(|it| it.role.as_ref().is_none_or(|role| roles.contains(&role)));
        new.retain(|it| !self.before.iter().any(|old| covers(old, it)));
        // The name is what the blamed statement is found by.
        let name = new.first().map(|it| TableName { schema: String::new(), table: it.name.clone() });
        let failure = name.map(|name| Broken { breaks: new.iter().map(|it| broken(it, &name)).collect(), name });
        self.history.record(at, failure, |_, _| true);
        Ok(())
    }

    pub fn take_failure(&mut self) -> Option<FailureWindow<Broken>> {
        self.history.take()
    }
}

fn covers(old: &RefusingSetting, new: &RefusingSetting) -> bool {
    old.name == new.name && (old.role.is_none() || old.role == new.role)
}

fn broken(RefusingSetting { name, role }: &RefusingSetting, place: &TableName) -> Break {
    let (action, error) = match name.as_str() {
        "connection limit" => ("logins", "the connection limit is 0".to_owned()),
        "offline_mode" => ("logins", format!("{name} is on")),
        _ => ("writes", format!("{name} is on")),
    };
    Break {
        action: role.as_ref().map_or(action.to_owned(), |role| format!("{action} as role {role}")),
        objects: vec![role.clone().unwrap_or_else(|| name.replace(' ', "_"))],
        ..Break::new(BreakKind::RefusedBySetting, "", place, &[], error)
    }
}

async fn in_force(session: &mut dyn CheckSession) -> Result<Vec<RefusingSetting>> {
    session.refusing_settings().await.context("cannot read the settings that refuse writes or logins")
}
