//! The `pt-online-schema-change` command for a change that needs a shadow table. It can try `CREATE TRIGGER` again,
//! which no SQL on MySQL can, so it gets past a long transaction.

use super::facts::Facts;
use super::procedure::lock_timeout;
use crate::fix::settings::Settings;
use crate::migrations::Options;
use crate::model::TableName;
use crate::sandbox::shell_word;

const PROGRAM: &str = "pt-online-schema-change";

pub struct OnlineSchemaChange {
    pub table: TableName,
    /// Up to where the database is named, which on a clone has another name.
    command: String,
}

impl OnlineSchemaChange {
    /// None where it is not installed. It moves triggers and children's keys only with a gap, so those get none.
    pub fn of(settings: Settings, Facts { before: table, change, .. }: &Facts) -> Option<Self> {
        let change = change.as_ref().filter(|change| change.online.is_none())?;
        let is_installed = std::env::split_paths(&std::env::var_os("PATH")?).any(|it| it.join(PROGRAM).is_file());
        let fits_a_dsn = |name: &str| name.chars().all(|c| c.is_alphanumeric() || "_-".contains(c));
        let fits = table.triggers.is_empty() && table.children.is_empty();
        if !is_installed || !fits || !fits_a_dsn(&table.name.schema) || !fits_a_dsn(&table.name.table) {
            return None;
        }
        let tries =
            ["create_triggers", "swap_tables", "drop_triggers"].map(|it| format!("{it}:{}:1", settings.attempts()));
        // Unless it is told not to, it sends the server's version to Percona.
        let command = format!(
            "{PROGRAM} --execute --no-version-check --charset utf8mb4 \\
    --alter {} \\
    --set-vars lock_wait_timeout={},innodb_lock_wait_timeout=1 --chunk-time {:.2} \\
    --tries {} \\
    t={}",
            shell_word(&change.actions),
            lock_timeout(settings).max(1),
            (settings.budget.as_secs_f64() / 20.0).clamp(0.01, 0.5),
            tries.join(","),
            table.name.table
        );
        Some(Self { table: table.name.clone(), command })
    }

    pub fn for_production(&self) -> String {
        format!("{},D=DATABASE,h=HOST,u=USER --ask-pass", self.command)
    }

    /// In place of the original's files. It looks for no replicas, since a clone has none.
    pub fn on_a_clone(&self, original: &Options) -> Options {
        let server = r#"F="$MYSQL_HOME/my.cnf",h="$MYSQL_HOST",P="$MYSQL_TCP_PORT""#;
        let command = format!("exec {},D={},{server} --recursion-method none --quiet", self.command, self.table.schema);
        Options {
            command: Some(command),
            role: original.role.clone(),
            network: original.network.clone(),
            ..Options::default()
        }
    }
}
