//! Steps as the text of one file, with the marks by which its tool tells the statements apart.

use std::collections::BTreeSet;

use crate::fix::rewrite::{Part, Step, terminated};
use crate::fix::tools::as_one_statement;
use crate::migrations::Tool;
use crate::model::{Family, Flavour};
use crate::sql::Dialect;

pub struct Script<'a> {
    pub tool: Tool,
    pub dialect: Dialect,
    pub has_no_transaction: bool,
    /// The author's `SET` statements in the earlier files.
    pub settings: &'a [Part],
    pub steps: &'a [Step],
}

impl Script<'_> {
    pub fn render(&self) -> String {
        let mut blocks = vec![self.parts(self.settings)];
        // Prisma has no transaction of its own, and from 7.4 sends statement by statement.
        // A plain file may be given to psql as it is.
        let is_wrapped = self.dialect.0 == Flavour::Postgres
            && !self.has_no_transaction
            && ![Tool::Prisma, Tool::Plain].contains(&self.tool);
        let begin = match self.dialect.family() {
            Family::Postgres => "BEGIN",
            Family::Mysql => "START TRANSACTION",
        };
        let mut explained = BTreeSet::new();
        for (at, step) in self.steps.iter().enumerate() {
            let mut parts = step.parts.clone();
            // An explanation is given once.
            for part in parts.iter_mut().filter(|part| !part.comment.contains("\n\n")) {
                if !explained.insert(part.comment.clone()) {
                    part.comment.clear();
                }
            }
            if step.is_transaction && parts.len() > 1 && !is_wrapped {
                parts.insert(0, Part::new("", begin));
                parts.push(Part::new("", "COMMIT"));
            }
            blocks.push(self.parts(&parts));
            if !step.is_repeatable && at + 1 < self.steps.len() {
                blocks.push(
                    "-- If the file is interrupted below this line, go on from here, and not from its top.\n".into(),
                );
            }
        }
        blocks.retain(|block| !block.is_empty());
        let text = blocks.join("\n");
        text.strip_suffix(BREAKPOINT).map_or_else(|| text.clone(), str::to_owned)
    }

    fn parts(&self, parts: &[Part]) -> String {
        let part = |(at, part): (usize, &Part)| {
            let gap = if at > 0 && !part.comment.is_empty() { "\n" } else { "" };
            format!("{gap}{}{}", part.comment, self.statement(&part.sql))
        };
        parts.iter().enumerate().map(part).collect()
    }

    fn statement(&self, sql: &str) -> String {
        let plain = terminated(self.dialect, sql, ";") + "\n";
        let is_compound = self.dialect.0 != Flavour::Postgres && self.dialect.tokens(sql).iter().any(|it| it.is(";"));
        match self.tool {
            Tool::Plain | Tool::Flyway if is_compound => {
                format!("DELIMITER //\n{}\nDELIMITER ;\n", terminated(self.dialect, sql, " //"))
            }
            Tool::Drizzle => plain + BREAKPOINT,
            tool => as_one_statement(tool, sql, plain),
        }
    }
}

const BREAKPOINT: &str = "--> statement-breakpoint\n";
