//! Other statements that rely on an `UPDATE` or a `DELETE` being atomic. While batches run, the application writes to
//! rows that they have passed, or have yet to reach.

use super::parsed::{Parsed, Verb, skip};
use crate::migrations::Plan;
use crate::rehearsal::StatementId;
use crate::sql::{Dialect, Statement, Words};

/// Why the statement at `place` cannot be cut into batches.
pub fn why_needed(dialect: Dialect, plan: &Plan, place: StatementId) -> Option<String> {
    let file = plan.migrations.get(place.file)?;
    let (earlier, [own, later @ ..]) = file.statements.split_at(place.statement) else { return None };
    let table = own.mentions.first()?;
    match Parsed::new(dialect, &own.sql).verb {
        Verb::Delete => {
            let copies = |it: &&Statement| {
                let is_copy = it.starts_with("CREATE") || it.inserts_into.iter().any(|other| other != table);
                is_copy
                    && !it.runs_code()
                    && it.mentions.contains(table)
                    && Parsed::new(dialect, &it.sql).has(&["select"])
            };
            let copy = earlier.iter().filter(|it| !it.keywords.contains("VIEW")).find(copies)?;
            Some(format!(
                "line {} copies its rows first, and a row written during the batches would be lost",
                copy.line
            ))
        }
        Verb::Update => {
            let later_files = plan.migrations.iter().skip(place.file + 1).flat_map(|it| &it.statements);
            let words = Words::of([own]);
            let is_trigger = |it: &&Statement| it.starts_with("CREATE") && it.keywords.contains("TRIGGER");
            if let Some(trigger) = later.iter().filter(is_trigger).find(|it| it.mentions.contains(table)) {
                return Some(format!(
                    "the trigger of line {} would miss the writes during the batches; create it first",
                    trigger.line
                ));
            }
            let drop = later.iter().chain(later_files).find(|it| takes_away(dialect, it, own, &words))?;
            Some(format!(
                "`{}` takes away what it reads or fills, so a write during the batches would be lost; keep both in \
                 step with a trigger, and leave that for a later release",
                drop.summary()
            ))
        }
        _ => None,
    }
}

/// Whether it drops a table that `update` names, or drops or renames one of its columns there.
fn takes_away(dialect: Dialect, statement: &Statement, update: &Statement, words: &Words) -> bool {
    let parsed = Parsed::new(dialect, &statement.sql);
    let is_of_its_table = statement.mentions.iter().any(|table| update.mentions.contains(table));
    let drops_a_column = parsed.actions().into_iter().any(|action| {
        let column = skip(skip(&action[1..], &["column"]), &["if", "exists"]).first().and_then(|it| it.name());
        action[0].is_any(&["drop", "rename"]) && column.is_some_and(|name| name != "to" && words.have(name))
    });
    is_of_its_table
        && (parsed.tokens.starts_with(&["drop", "table"]) || (parsed.verb == Verb::AlterTable && drops_a_column))
}
