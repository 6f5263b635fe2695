//! Gives a finding about a wait its fix, for the statement at hand.

mod mysql;
mod postgres;
mod statement;
mod tool;

pub use statement::{AdviceRequest, Harm, advice, asks_for_strong_lock};
pub use tool::{as_one_statement, fix_can_write, is_sent_whole, mark_of_line_splitter};

use self::tool::in_words_of;
use super::Evidence;
use crate::model::Finding;
use crate::rehearsal::{BlockedQuery, StatementId};
use crate::sql::{Dialect, Statement};

impl Evidence<'_> {
    pub(super) fn advised(&self, finding: Finding, place: StatementId, block: &BlockedQuery, harm: Harm) -> Finding {
        let Some((statement, clone)) = self.statement(place).zip(self.clone) else {
            return Finding {
                fix: "commit before slow work, and change large tables in small steps".into(),
                ..finding
            };
        };
        let advice = advice(&AdviceRequest {
            dialect: Dialect(clone.server.flavour),
            harm,
            statement,
            schema: &self.results.before,
            budget: self.rules.budget_for(&block.table),
        });
        let (tool, is_in_files) = (self.plan.tool, self.plan.command.is_none());
        let script = self
            .settings_before(place)
            .filter(|_| is_in_files)
            .and_then(|settings| in_words_of(tool, Dialect(clone.server.flavour), &settings, &advice.script?));
        let pointer = "; `migration-gate fix` writes such a rewrite, if it can prove it on the snapshot";
        let points = advice.has_rewrite && is_in_files && fix_can_write(tool);
        Finding { fix: advice.words + if points { pointer } else { "" }, fix_sql: script, ..finding }
    }

    /// None unless they are all else that its file has. A script runs in no transaction, so beside other statements it
    /// would split theirs, and show live traffic a state that the author kept hidden.
    fn settings_before(&self, place: StatementId) -> Option<Vec<&str>> {
        let (last, others) = self.plan.migrations.get(place.file)?.statements.split_last()?;
        let is_setting = |it: &Statement| it.starts_with("SET") && !it.keywords.starts_with("SET LOCAL");
        let is_alone = place.statement == others.len() && others.iter().all(is_setting) && !is_setting(last);
        is_alone.then(|| others.iter().map(|it| it.sql.as_str()).collect())
    }
}
