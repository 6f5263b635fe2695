//! Settings by which the server refuses an application's writes or logins. The gate's own sessions are exempt from
//! most, so no derived query shows them.

use anyhow::Result;

use super::breaks::{Break, BreakKind, Broken};
use crate::checks::failure_history::{FailureHistory, FailureWindow, Progress};
use crate::engine::CheckSession;
use crate::model::TableName;
use crate::sql::{Statement, Words};

/// Each query gives a setting's name, and the role that it is set for or an empty text. A role that may write to no
/// table loses nothing by it. Settings are those of the role that logs in, so a group with an exempt member can write.
const ON_POSTGRES: &[&str] = &[
    r"WITH own AS (
          SELECT DISTINCT ON (setrole) setrole, split_part(setting, '=', 2)::bool AS is_on
          FROM pg_catalog.pg_db_role_setting, unnest(setconfig) AS setting
          WHERE setting LIKE 'default\_transaction\_read\_only=%'
            AND setdatabase IN (0, (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database()))
          ORDER BY setrole, setdatabase DESC)
      SELECT 'default_transaction_read_only', '' FROM own
      WHERE setrole = 0 AND is_on AND NOT EXISTS (SELECT FROM own WHERE NOT is_on)
      UNION ALL
      SELECT 'default_transaction_read_only', rolname FROM pg_catalog.pg_roles r LEFT JOIN own ON r.oid = setrole
      WHERE coalesce(is_on, EXISTS (SELECT FROM own WHERE setrole = 0 AND is_on)
          AND EXISTS (SELECT FROM own WHERE NOT is_on)
          AND NOT EXISTS (SELECT FROM own JOIN pg_catalog.pg_roles m ON m.oid = setrole
                          WHERE NOT is_on AND NOT m.rolsuper AND pg_catalog.pg_has_role(m.oid, r.oid, 'MEMBER'))
      ) AND EXISTS (
          SELECT FROM pg_catalog.pg_class c WHERE c.oid >= 16384 AND relkind IN ('r', 'p')
            AND pg_catalog.has_table_privilege(r.oid, c.oid, 'INSERT, UPDATE, DELETE'))
      UNION ALL
      SELECT 'connection limit', '' FROM pg_catalog.pg_database WHERE datname = current_database() AND datconnlimit = 0
      UNION ALL
      SELECT 'connection limit', rolname FROM pg_catalog.pg_roles r WHERE rolconnlimit = 0 AND EXISTS (
          SELECT FROM pg_catalog.pg_shdepend WHERE refobjid = r.oid
            AND dbid = (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database()))
      ORDER BY 1, 2",
    // `ALTER SYSTEM`. Only a superuser may read this.
    "SELECT DISTINCT name, '' FROM pg_catalog.pg_file_settings
     WHERE CASE WHEN name = 'default_transaction_read_only' AND applied THEN setting::bool END",
];

/// MariaDB before 11.1 has only `tx_read_only`, and later ones have both names.
const ON_MYSQL: &[&str] = &["SHOW GLOBAL VARIABLES WHERE Value NOT IN ('OFF', '0') AND Variable_name IN
    ('read_only', 'super_read_only', 'transaction_read_only', 'tx_read_only', 'offline_mode')"];

const SETTING_NAMES: &[&str] = &[
    "default_transaction_read_only",
    "connection limit",
    "read_only",
    "super_read_only",
    "transaction_read_only",
    "tx_read_only",
    "offline_mode",
    "read only",
];

struct Setting {
    name: String,
    role: Option<String>,
}

pub struct RefusingSettings {
    before: Vec<Setting>,
    history: FailureHistory<Broken>,
}

impl RefusingSettings {
    pub async fn read(session: &mut dyn CheckSession) -> Result<Self> {
        Ok(Self { before: in_force(session).await?, history: FailureHistory::default() })
    }

    pub fn may_be_changed_by(&self, statements: &[&Statement]) -> bool {
        let sets = statements.iter().copied().filter(|it| it.starts_with("SET") || it.starts_with("ALTER"));
        self.history.is_failing() || Words::of(sets).have_any(SETTING_NAMES)
    }

    /// A role that the snapshot gives nothing to is not the running version's.
    pub async fn look(&mut self, session: &mut dyn CheckSession, roles: &[&String], at: Progress) -> Result<()> {
        let mut new = in_force(session).await?;
        new.retain(|it| it.role.as_ref().is_none_or(|role| roles.contains(&role)));
        new.retain(|it| !self.before.iter().any(|old| old.covers(it)));
        // The name is what the blamed statement is found by.
        let name = new.first().map(|it| TableName { schema: String::new(), table: it.name.clone() });
        let failure = name.map(|name| Broken { breaks: new.iter().map(|it| it.broken(&name)).collect(), name });
        self.history.record(at, failure, |_, _| true);
        Ok(())
    }

    pub fn take_failure(&mut self) -> Option<FailureWindow<Broken>> {
        self.history.take()
    }
}

impl Setting {
    fn covers(&self, other: &Self) -> bool {
        self.name == other.name && (self.role.is_none() || self.role == other.role)
    }

    fn broken(&self, place: &TableName) -> Break {
        let (action, error) = match self.name.as_str() {
            "connection limit" => ("logins", "the connection limit is 0".to_owned()),
            name @ "offline_mode" => ("logins", format!("{name} is on")),
            name => ("writes", format!("{name} is on")),
        };
        Break {
            action: self.role.as_ref().map_or(action.to_owned(), |role| format!("{action} as role {role}")),
            objects: vec![self.role.clone().unwrap_or_else(|| self.name.replace(' ', "_"))],
            ..Break::new(BreakKind::RefusedBySetting, "", place, &[], error)
        }
    }
}

async fn in_force(session: &mut dyn CheckSession) -> Result<Vec<Setting>> {
    let (dialect, mut found) = (session.dialect(), Vec::new());
    for query in dialect.either(ON_POSTGRES, ON_MYSQL) {
        for row in session.rows(query).await?.unwrap_or_default() {
            let text = |at: usize| row.get(at)?.text().filter(|it| !it.is_empty()).map(str::to_owned);
            found.extend(text(0).map(|name| Setting { name, role: dialect.either(text(1), None) }));
        }
    }
    Ok(found)
}
