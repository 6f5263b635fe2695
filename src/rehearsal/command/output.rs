//! Shows a command's output, and reads from it which migration has begun.

use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};
use tokio_util::task::AbortOnDropHandle;

use super::SharedLog;
use super::echoed_values::{HIDDEN_LINES, begins_a_message};
use crate::engine::Endpoint;
use crate::rehearsal::Rehearsal;
use crate::snapshot::extensions::not_installed;

/// Shows each line without the clone's password, and without the values in the server's messages. The task outlives the
/// kill, so that it gets to a last line that has no end, such as Django's `Applying shop.0003_index...`.
pub fn relay(pipe: Option<impl AsyncRead + Unpin + Send + 'static>, rehearsal: &Rehearsal, log: &SharedLog) {
    let Some(mut pipe) = pipe.map(BufReader::new) else { return };
    let (events, own_log) = (rehearsal.events.clone(), log.clone());
    let Endpoint { password, redactor, .. } = &rehearsal.endpoint;
    let redactor = Some(redactor.clone()).filter(|_| !rehearsal.show_values);
    let secrets = [password.to_owned(), Endpoint::encoded(password)];
    let task = tokio::spawn(async move {
        let mut line = Vec::new();
        // Only the proxy knows where a message ends. Without it, any later line may be the rest of a value.
        let (mut may_be_in_message, mut was_hidden) = (false, false);
        while (&mut pipe).take(1 << 16).read_until(b'\n', &mut line).await.is_ok_and(|read| read > 0) {
            let text = String::from_utf8_lossy(&std::mem::take(&mut line)).into_owned();
            let text =
                secrets.iter().filter(|secret| !secret.is_empty()).fold(text, |text, secret| text.replace(secret, "…"));
            if let Some(name) = announced_migration(&anstream::adapter::strip_str(&text).to_string()) {
                own_log.lock().announced = Some(name);
            }
            if let Some(extension) = not_installed(&text) {
                own_log.lock().missing_extension.get_or_insert_with(|| extension.to_owned());
            }
            let text = text.trim_end();
            let is_labelled = begins_a_message(text);
            may_be_in_message |= is_labelled && own_log.lock().may_miss_messages();
            let shown = match &redactor {
                Some(_) if may_be_in_message && !is_labelled => HIDDEN_LINES.into(),
                Some(redactor) => own_log.echoed_values().hide_in(text, redactor),
                None => text.into(),
            };
            let is_hidden = shown == HIDDEN_LINES;
            if !(is_hidden && was_hidden) {
                events.note(format!("| {shown}"));
            }
            was_hidden = is_hidden;
        }
    });
    log.lock().relays.push(AbortOnDropHandle::new(task));
}

/// For when the command's processes have ended. One that got away may keep the pipes open.
pub async fn wait_for_the_rest(log: &SharedLog) {
    let relays = std::mem::take(&mut log.lock().relays);
    let _ = tokio::time::timeout(Duration::from_secs(1), futures_util::future::join_all(relays)).await;
}

/// The migration that a tool says it begins, by the name that its history will give it.
fn announced_migration(line: &str) -> Option<String> {
    let line = line.trim();
    let after = |mark: &str| line.split_once(mark).map(|(_, rest)| rest);
    let first_word = |text: &str| text.split([' ', ',']).next().map(str::to_owned);
    let ef_core = || Some(after("Applying migration '")?.split_once('\'')?.0.to_owned());
    let django = || {
        let name = line.strip_prefix("Applying ").or(line.strip_prefix("Unapplying "))?.split_once("...")?.0;
        (name.contains('.') && !name.contains(' ')).then(|| name.to_owned())
    };
    let alembic = || first_word(after("Running upgrade ")?.split_once("-> ")?.1);
    let alembic_down = || first_word(after("Running downgrade ")?);
    let ecto = || first_word(after("== Running ")?);
    // `== 20240101120000 AddIndex: migrating ===`, and `== 20240101120000-add-index: migrating ===`.
    let rails_or_sequelize = || {
        let (name, state) = line.strip_prefix("== ")?.rsplit_once(": ")?;
        first_word(name).filter(|_| state.starts_with("migrating") || state.starts_with("reverting"))
    };
    // From version 9 on, Laravel prints the bare name, and dots after it.
    let laravel = || {
        let name = first_word(line.strip_prefix("Migrating: ").unwrap_or(line))?;
        let is_dated = name.split('_').take(4).filter(|part| part.parse::<u32>().is_ok()).count() == 4;
        is_dated.then_some(name)
    };
    let doctrine = || first_word(after("++ migrating ").or(after("++ reverting "))?);
    let liquibase = || after("Running Changeset: ").map(str::to_owned);
    let flyway = || {
        let quoted = |mark: &str| Some(after("Migrating schema ")?.split_once(mark)?.1.split_once('"')?.0);
        let versioned = quoted(" to version \"").map(|version| format!("V{}", version.replacen(" - ", "__", 1)));
        let stem = versioned.or_else(|| Some(format!("R__{}", quoted(" with repeatable migration \"")?)))?;
        Some(format!("{}.sql", stem.replace(' ', "_")))
    };
    let sqitch = || first_word(line.strip_prefix("+ ").filter(|rest| rest.contains(" .."))?);
    let readers: [&dyn Fn() -> Option<String>; 11] = [
        &ef_core,
        &django,
        &alembic,
        &alembic_down,
        &ecto,
        &rails_or_sequelize,
        &laravel,
        &doctrine,
        &liquibase,
        &flyway,
        &sqitch,
    ];
    readers.iter().find_map(|read| read()).filter(|name| !name.is_empty() && name.len() <= super::history::LONGEST_NAME)
}

#[cfg(test)]
mod tests {
    use super::announced_migration;

    #[test]
    fn each_tools_line_names_its_migration() {
        for (line, name) in [
            ("  Applying shop.0003_index...", "shop.0003_index"),
            ("INFO  [alembic.runtime.migration] Running upgrade 1a -> 2b, add an index", "2b"),
            ("== 20240101120000 AddIndex: migrating =========", "20240101120000"),
            ("== 20240101120000-add-index: migrating =======", "20240101120000-add-index"),
            ("12:00:00.000 [info] == Running 20240101120000 Shop.AddIndex.change/0 forward", "20240101120000"),
            ("Migrating: 2024_01_01_120000_add_index", "2024_01_01_120000_add_index"),
            ("  2024_01_01_120000_add_index ........ ", "2024_01_01_120000_add_index"),
            ("[info] ++ migrating DoctrineMigrations\\Version2024", "DoctrineMigrations\\Version2024"),
            ("Applying migration '20240101120000_AddIndex'.", "20240101120000_AddIndex"),
            ("Running Changeset: db/changes.xml::7::ann", "db/changes.xml::7::ann"),
            ("Migrating schema \"public\" to version \"2 - add index\"", "V2__add_index.sql"),
            ("Migrating schema `shop` with repeatable migration \"order view\"", "R__order_view.sql"),
            ("  + add_index .. ", "add_index"),
        ] {
            assert_eq!(announced_migration(line).as_deref(), Some(name), "{line}");
        }
        for line in ["Applying the settings...", "== 20240101120000 AddIndex: migrated (0.1s) ==", "+ psql -c x", ""] {
            assert_eq!(announced_migration(line), None, "{line}");
        }
    }
}
