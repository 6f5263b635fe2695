//! node-pg-migrate: `TIME_name.sql` with `-- Up Migration` and `-- Down Migration`. All in one transaction.

use crate::migrations::described::{Described, Mismatch};
use crate::migrations::history::Signature;
use crate::migrations::layout::{FilePattern, HistoryRule, HistoryValue, Layout, Marker, Transaction};
use crate::migrations::settings::Setting;

pub const UP: Marker = Marker::Comment("up migration");
pub const DOWN: Marker = Marker::Comment("down migration");

pub fn described() -> Described {
    let extensions = ["sql", "js", "ts", "cjs", "mjs", "cts", "mts"];
    Described {
        signature: Signature { names: &["pgmigrations"], has: &["name", "run_on"], ..Signature::NONE },
        is_for_postgres_only: true,
        settings: &[Setting::Switch("single-transaction"), Setting::Switch("check-order")],
        transaction_settings: &[("single-transaction", "false", Transaction::File)],
        may_lack_up_marker: true,
        create: [
            "CREATE TABLE {table} (id serial PRIMARY KEY, name varchar(255) NOT NULL, run_on timestamp NOT NULL)",
            "",
        ],
        record: "INSERT INTO {table} (name, run_on) VALUES ({version}, now())",
        forget: "DELETE FROM {table} WHERE name = {version}",
        gap: Mismatch::RefusedUnless("check-order", "false"),
        ..Described::new(Layout {
            files: extensions.iter().map(|extension| FilePattern::new(&format!("{{name}}.{extension}"))).collect(),
            up: Some(UP),
            down: Some(DOWN),
            transaction: Transaction::Run,
            history: Some(HistoryRule { column: "name".into(), holds: HistoryValue::Stem, ..HistoryRule::default() }),
            ..Layout::default()
        })
    }
}
