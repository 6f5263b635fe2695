//! Atlas: `VERSION_name.sql` beside `atlas.sum`, split into statements, each file in a transaction.

use anyhow::Result;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use sha2::{Digest, Sha256};

use crate::migrations::context::Context;
use crate::migrations::described::{Described, Direction, Mismatch};
use crate::migrations::history::{Signature, field};
use crate::migrations::layout::{FilePattern, HistoryRule, Layout, Order, Sending, Transaction};
use crate::migrations::listing::{Listing, MigrationFile};
use crate::migrations::plan::{Migration, Plan, Wrapping};
use crate::migrations::settings::Setting;
use crate::sql::Reader;

const SUM_FILE: &str = "atlas.sum";

pub fn described() -> Described {
    Described {
        signature: Signature {
            names: &["atlas_schema_revisions"],
            schema: Some("atlas_schema_revisions"),
            has: &["version", "applied", "total"],
            ..Signature::NONE
        },
        settings: &[
            Setting::OneOf("tx-mode", &["file", "all", "none"]),
            Setting::OneOf("exec-order", &["linear", "linear-skip", "non-linear"]),
        ],
        transaction_settings: &[("tx-mode", "all", Transaction::Run), ("tx-mode", "none", Transaction::None)],
        create: [
            r"CREATE TABLE {table} (
                version varchar PRIMARY KEY, description varchar NOT NULL, type bigint NOT NULL DEFAULT 2,
                applied bigint NOT NULL DEFAULT 0, total bigint NOT NULL DEFAULT 0, executed_at timestamptz NOT NULL,
                execution_time bigint NOT NULL, error text, error_stmt text, hash varchar NOT NULL,
                partial_hashes jsonb, operator_version varchar NOT NULL)",
            r"CREATE TABLE {table} (
                version varchar(255) PRIMARY KEY, description varchar(255) NOT NULL,
                type bigint unsigned NOT NULL DEFAULT 2, applied bigint NOT NULL DEFAULT 0,
                total bigint NOT NULL DEFAULT 0, executed_at timestamp NOT NULL, execution_time bigint NOT NULL,
                error longtext, error_stmt longtext, hash varchar(255) NOT NULL, partial_hashes json,
                operator_version varchar(255) NOT NULL)",
        ],
        record: r"
            INSERT INTO {table}
                (version, description, type, applied, total, executed_at, execution_time, hash, operator_version)
            VALUES ({version}, {name}, 2, 0, 0, now(), 0, '', '')",
        gap: Mismatch::RefusedUnless("exec-order", "non-linear"),
        amend_pending,
        read,
        ..Described::new(Layout {
            files: ["{version}_{name}.sql", "{version}.sql"].map(FilePattern::new).into(),
            order: Order::Name,
            send: Sending::Statements,
            history: Some(HistoryRule { column: "version".into(), ..HistoryRule::default() }),
            ..Layout::default()
        })
    }
}

/// A directive counts only in the comments that open the file, and only if an empty line follows them.
fn directive<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let comments: Vec<_> = text.lines().take_while(|line| line.starts_with("--") || line.starts_with('#')).collect();
    let is_set_off = text.lines().nth(comments.len()).is_none_or(|line| line.trim().is_empty());
    let value = |line: &'a str| line.trim_start_matches(['-', '#', ' ']).strip_prefix("atlas:")?.strip_prefix(name);
    comments.into_iter().find_map(value).map(str::trim).filter(|_| is_set_off)
}

fn amend_pending(
    context: &Context,
    _: &[MigrationFile],
    pending: &mut Vec<&MigrationFile>,
    plan: &mut Plan,
) -> Result<()> {
    // Atlas Cloud keeps its id in a row whose version begins with a dot.
    let rows: Vec<_> = context.history.records.iter().filter(|row| !field(row, "version").starts_with('.')).collect();
    let last = rows.iter().max_by_key(|row| field(row, "version"));
    if let Some(row) = last.filter(|row| field(row, "applied") != field(row, "total")) {
        return Err(context.refusal(&format!(
            "{} is only partly applied, so the history is dirty; finish it in production and take a new snapshot, or \
             let Atlas resume it with --command",
            field(row, "version")
        )));
    }
    let mut checkpoints = Vec::new();
    for entry in pending.iter() {
        checkpoints.push(directive(&context.listing.text(&entry.file)?, "checkpoint").is_some());
    }
    // A new database starts from the last checkpoint, and any other runs none.
    let start = checkpoints.iter().rposition(|is| *is).filter(|_| rows.is_empty() && !context.options.has_start());
    let mut places = checkpoints.iter().enumerate();
    pending.retain(|_| places.next().is_some_and(|(at, is)| start.map_or(!is, |start| at >= start)));

    // What comes before the first row is covered by a baseline or a checkpoint.
    let first = rows.iter().map(|row| field(row, "version")).min();
    pending.retain(|entry| Some(entry.version.as_str()) > first);
    if context.setting("exec-order") == Some("linear-skip") {
        let last = last.map(|row| field(row, "version"));
        let late = pending.extract_if(.., |entry| Some(entry.version.as_str()) < last);
        plan.skipped.extend(late.map(|entry| format!("{} (out of order, so Atlas skips it)", entry.file)));
    }
    if context.listing.parts.is_empty() && context.listing.has(SUM_FILE) && !is_sum_right(context.listing)? {
        plan.notes.push(format!("{SUM_FILE} does not fit the files, which Atlas refuses; run `atlas migrate hash`"));
    }
    Ok(())
}

/// Each line has a file's name and the hash of all names and contents so far.
fn is_sum_right(listing: &Listing) -> Result<bool> {
    let (mut hash, mut lines) = (Sha256::new(), Vec::new());
    for file in listing.top().filter(|file| file.ends_with(".sql")) {
        let bytes = listing.bytes(file)?;
        hash.update(file);
        if !bytes.starts_with(b"-- atlas:sum ignore") {
            hash.update(&bytes);
            lines.push(format!("{file} h1:{}", BASE64_STANDARD.encode(hash.clone().finalize())));
        }
    }
    Ok(listing.text(SUM_FILE)?.lines().skip(1).eq(lines.iter().map(String::as_str)))
}

fn read(tool: &Described, context: &Context, entry: &MigrationFile, direction: Direction) -> Result<Option<Migration>> {
    let text = context.listing.text(&entry.file)?;
    let mistake = |problem: &str| Err(context.mistake(&entry.file, 1, problem));
    if text.starts_with("-- atlas:txtar") {
        return mistake("the gate does not read a txtar archive; run Atlas itself with --command");
    }
    let delimiter = text.lines().next().and_then(|line| line.strip_prefix("-- atlas:delimiter")).map(str::trim);
    let migration = match delimiter.filter(|delimiter| !delimiter.is_empty() && direction == Direction::Up) {
        Some(delimiter) => {
            let (delimiter, body) = (delimiter.replace("\\n", "\n"), text.split_once('\n').unwrap_or_default().1);
            let (mut statements, mut line) = (Vec::new(), 2);
            for query in body.split(&delimiter) {
                statements.extend(context.split(&entry.file, query, line, Reader::Server)?);
                line += query.matches('\n').count() + delimiter.matches('\n').count();
            }
            Some(context.migration(entry, statements))
        }
        None => tool.read_by_markers(context, entry, direction)?,
    };
    let wrapping = match (directive(&text, "txmode"), tool.wrapping(context)) {
        (None, usual) | (Some("all"), usual @ Wrapping::Shared) => usual,
        (Some(_), Wrapping::Shared) => return mistake("Atlas takes no `atlas:txmode` when `tx-mode` is `all`"),
        (Some("none"), _) => Wrapping::None,
        (Some("file"), _) => Wrapping::Transaction,
        (Some(_), _) => return mistake("Atlas takes only `none` or `file` after `atlas:txmode`"),
    };
    Ok(migration.map(|migration| Migration { wrapping, ..migration }))
}
