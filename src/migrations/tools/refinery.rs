//! refinery: `V1__name.sql`, sent whole, in a transaction. `U1__name.sql` is no undo, but may be applied out of order.

use crate::migrations::described::{Described, Mismatch};
use crate::migrations::history::Signature;
use crate::migrations::layout::{FilePattern, HistoryRule, Layout, Transaction};
use crate::migrations::listing::base_name;
use crate::migrations::settings::Setting;

const CREATE: &str = r"
    CREATE TABLE {table} (version int4 PRIMARY KEY, name varchar(255), applied_on varchar(255), checksum varchar(255))";

pub fn described() -> Described {
    let names = ["V{version}__{name}.sql", "U{version}__{name}.sql", "V{version}__{name}.rs", "U{version}__{name}.rs"];
    Described {
        signature: Signature {
            names: &["refinery_schema_history"],
            has: &["version", "applied_on"],
            ..Signature::NONE
        },
        settings: &[Setting::Switch("grouped"), Setting::Switch("abort-missing")],
        transaction_settings: &[("grouped", "true", Transaction::Run)],
        create: [CREATE, CREATE],
        record: r"
            INSERT INTO {table} (version, name, applied_on, checksum)
            VALUES ({version}, {name}, '1970-01-01T00:00:00Z', '0')",
        gap: Mismatch::RefusedUnless("abort-missing", "false"),
        may_be_late: |entry| base_name(&entry.file).starts_with('U'),
        missing_file: Mismatch::RefusedUnless("abort-missing", "false"),
        // Without `abort-missing` it only logs an older `V` file, and never runs it.
        amend_pending: |context, _, pending, plan| {
            if context.setting("abort-missing") == Some("false") {
                let latest = context.history.values("version").filter_map(|version| version.parse().ok()).max();
                let late = pending
                    .extract_if(.., |entry| base_name(&entry.file).starts_with('V') && Some(entry.number()) < latest);
                plan.skipped.extend(late.map(|entry| format!("{} (out of order, so refinery skips it)", entry.file)));
            }
            Ok(())
        },
        ..Described::new(Layout {
            files: names.iter().map(|name| FilePattern::new(&format!("**/{name}"))).collect(),
            history: Some(HistoryRule { column: "version".into(), ..HistoryRule::default() }),
            ..Layout::default()
        })
    }
}
