//! Changes of many rows, in ranges of the key that each commit.

use super::catalog::{Column, Facts, Table};
use super::procedure::{attempts, called, with_timeouts};
use crate::fix::rewrite::{Part, Placement, Rewrite, Settings};
use crate::fix::rewriter::Request;
use crate::support::text::listed;

pub struct Batches<'a> {
    pub settings: Settings,
    pub table: &'a Table,
    pub key: Vec<&'a Column>,
    pub size: u64,
}

impl Batches<'_> {
    fn variables(&self, name: &str) -> String {
        listed((1..=self.key.len()).map(|at| format!("_{name}_{at}")))
    }

    /// Spelled out, since a comparison of rows does not use the index for a range. `last` is for the last column.
    fn compared(&self, prefix: &str, last: &str, variable: &str) -> String {
        let term =
            |at: usize, operator: &str| format!("{prefix}{} {operator} _{variable}_{}", self.key[at].sql, at + 1);
        let case = |at: usize| {
            let own = term(at, if at + 1 == self.key.len() { last } else { &last[..1] });
            (0..at).map(|earlier| term(earlier, "=")).chain([own]).collect::<Vec<_>>().join(" AND ")
        };
        let cases: Vec<_> = (0..self.key.len()).map(case).collect();
        if cases.len() == 1 { cases.concat() } else { format!("({})", cases.join(" OR ")) }
    }

    /// The rows of the batch at hand.
    pub fn range(&self, prefix: &str) -> String {
        format!("{} AND {}", self.compared(prefix, ">=", "first"), self.compared(prefix, "<=", "last"))
    }

    /// A procedure's body. With `progress`, each batch notes its end there, in its own transaction.
    pub fn body(&self, statements: Vec<String>, progress: Option<&str>) -> String {
        let (table, key) = (self.table.sql(), listed(self.key.iter().map(|column| &column.sql)));
        let descending = listed(self.key.iter().map(|column| format!("{} DESC", column.sql)));
        let [first, last, end] = ["first", "last", "end"].map(|name| self.variables(name));
        let declare = |(at, column): (usize, &&Column)| {
            format!("    DECLARE _first_{0}, _last_{0}, _end_{0} {1};\n", at + 1, column.type_sql)
        };
        let up_to_end = self.compared("", "<=", "end");
        let next = format!(
            "SELECT {key} INTO {first} FROM {table} WHERE {} AND {up_to_end} ORDER BY {key} LIMIT 1;",
            self.compared("", ">", "last")
        );
        let mut start = format!("SELECT {key} INTO {first} FROM {table} ORDER BY {key} LIMIT 1;");
        let mut transaction: Vec<_> = ["START TRANSACTION".to_owned()].into_iter().chain(statements).collect();
        if let Some(progress) = progress {
            transaction.push(format!("REPLACE INTO {progress} VALUES ('done', {last})"));
            start += &format!(
                "
    INSERT IGNORE INTO {progress} VALUES ('end', {end});
    SELECT {key} INTO {end} FROM {progress} WHERE _bound = 'end';
    IF EXISTS (SELECT 1 FROM {progress} WHERE _bound = 'done') THEN
        SELECT {key} INTO {last} FROM {progress} WHERE _bound = 'done';
        {next}
    END IF;"
            );
        }
        transaction.push("COMMIT".into());
        format!(
            "{}    DECLARE _locked BIGINT;
    DECLARE _found BOOLEAN DEFAULT TRUE;
    DECLARE CONTINUE HANDLER FOR NOT FOUND SET _found = FALSE;
    SELECT {key} INTO {end} FROM {table} ORDER BY {descending} LIMIT 1;
    {start}
    WHILE _found DO
        SELECT {end} INTO {last};
        SELECT {key} INTO {last} FROM {table} WHERE {} AND {up_to_end} ORDER BY {key} LIMIT {}, 1;
{}
        SET _found = TRUE;
        {next}
    END WHILE;",
            self.key.iter().enumerate().map(declare).collect::<String>(),
            self.compared("", ">=", "first"),
            self.size - 1,
            attempts(self.settings, &transaction, 8)
        )
    }
}

/// A large `UPDATE` or `DELETE`.
pub fn rewrite(request: &Request, facts: &Facts) -> Result<Rewrite, String> {
    let (settings, table) = (request.settings, &facts.before);
    if !table.is_innodb {
        return Err(format!("{} is not InnoDB, so a batch and the note of it could not commit together", table.name));
    }
    let batches =
        Batches { settings, table, key: table.key_shared_with(table)?, size: settings.batch_size(facts.work) };
    let change = request.statement.row_change(&batches.key.iter().map(|it| it.name.as_str()).collect::<Vec<_>>())?;
    let progress = table.helper(&format!("progress_{}", request.tag));
    let columns = listed(batches.key.iter().map(|column| format!("{} {}", column.sql, column.type_sql)));
    let body = batches.body(vec![change.within(&batches.range(&format!("{}.", change.alias)))], Some(&progress));
    let mut parts = vec![Part::new(
        "Notes how far the batches have come, so that a run after an interruption changes no row twice.",
        format!("CREATE TABLE IF NOT EXISTS {progress} (_bound CHAR(4) PRIMARY KEY, {columns}) ENGINE = InnoDB"),
    )];
    let words = format!("Commits after each {} rows, which frees their locks.", batches.size);
    parts.extend(called(&words, &table.helper("batches"), &body));
    let mut step = with_timeouts(settings, parts);
    step.parts.push(Part::new("All batches are done.", format!("DROP TABLE {progress}")));
    Ok(Rewrite {
        summary: format!("changes {} in batches of {} rows", table.name.table, batches.size),
        prepare: vec![step],
        runs_once: true,
        placement: Placement::InPlace,
        moves_rows_of: Some(table.name.clone()),
        notes: vec![format!(
            "while the batches run, queries on {} see some rows changed and others not yet",
            table.name.table
        )],
        ..Rewrite::default()
    })
}
