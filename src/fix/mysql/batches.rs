//! The loop over ranges of a table's key. Each batch commits together with the note of where the next one begins.
//!
//! A batch waits only for its first row, while it holds no other. It gets the rest at once or starts again with half
//! as many, so it cannot be part of a deadlock, and a row that is always locked is soon the first of a batch.

use super::procedure::{LOCK_ERRORS, block, nested, noted, stop_if, when, wrapped};
use super::script::Script;
use super::table::Key;
use crate::engine::Column;
use crate::sql::mysql::quote;
use crate::support::text::listed;

pub struct Batches<'a> {
    pub script: &'a Script<'a>,
    pub key: Key<'a>,
    pub size: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Read,
    Write,
}

impl Batches<'_> {
    fn columns(&self) -> &[&Column] {
        &self.key.columns
    }

    /// One for each of the key's columns.
    fn numbered(&self, name: &str) -> Vec<String> {
        (1..=self.columns().len()).map(|at| format!("{name}_{at}")).collect()
    }

    fn paired(&self, column: &str, variable: &str) -> Vec<String> {
        (1..=self.columns().len()).map(|at| format!("{column}_{at} = {variable}_{at}")).collect()
    }

    /// Spelled out, since a comparison of rows does not use the index for a range. `last` is for the last column.
    fn compared(&self, prefix: &str, last: &str, variable: &str) -> String {
        let key = self.columns();
        let term =
            |at: usize, operator: &str| format!("{prefix}{} {operator} _{variable}_{}", key[at].details.sql, at + 1);
        let case = |at: usize| {
            let own = term(at, if at + 1 == key.len() { last } else { &last[..1] });
            (0..at).map(|earlier| term(earlier, "=")).chain([own]).collect::<Vec<_>>().join(" AND ")
        };
        let cases: Vec<_> = (0..key.len()).map(case).collect();
        if cases.len() == 1 { cases.concat() } else { format!("({})", cases.join(" OR ")) }
    }

    /// The rows of the batch at hand.
    pub fn range(&self, prefix: &str) -> String {
        wrapped([self.compared(prefix, ">=", "first"), self.compared(prefix, "<=", "last")], " AND ")
    }

    /// Through another index, a batch would lock rows that are not its own.
    pub fn index_hint(&self) -> String {
        format!("FORCE INDEX ({})", quote(self.key.index))
    }

    pub fn pause(&self) -> f64 {
        self.script.settings.batch_pause(self.size).as_secs_f64()
    }

    /// With `more` columns. Its one row comes when the script has made all that its batches need.
    pub fn create_progress(&self, more: &[&str]) -> String {
        let bound = |(at, column): (usize, &&Column)| {
            format!("next_{0} {1} NULL, end_{0} {1} NULL", at + 1, column.details.type_sql)
        };
        let own = ["id TINYINT PRIMARY KEY", "stage VARCHAR(10) NOT NULL"].iter().chain(more).map(|it| it.to_string());
        let columns = wrapped(own.chain(self.columns().iter().enumerate().map(bound)), ", ");
        format!("CREATE TABLE IF NOT EXISTS {} (\n    {columns}\n) ENGINE = InnoDB", self.script.helper("progress"))
    }

    /// A block that takes the stage from `prepared` through `batches` to `batched`, and in any other does nothing.
    /// Rows beyond the last key that it finds at its first start are written after it.
    pub fn run(&self, access: Access, statements: Vec<String>) -> String {
        let (table, progress) = (self.script.table.sql(), self.script.helper("progress"));
        let key = listed(self.columns().iter().map(|column| &column.details.sql));
        let descending = listed(self.columns().iter().map(|column| format!("{} DESC", column.details.sql)));
        let [first, last, next, end] = ["_first", "_last", "_next", "_end"].map(|name| listed(self.numbered(name)));
        let declare = |(at, column): (usize, &&Column)| {
            format!("DECLARE _first_{0}, _last_{0}, _next_{0}, _end_{0} {1}", at + 1, column.details.type_sql)
        };
        let (size, most) = (self.size, self.script.settings.attempts() * 20);
        let find = |into: &str, from: String, skip: &str| {
            let range = wrapped([from, self.compared("", "<=", "end")], " AND ");
            format!("SELECT {key} INTO {into} FROM {table}\nWHERE {range} ORDER BY {key} LIMIT {skip}1")
        };
        let (noted_next, noted_end) = (listed(self.numbered("next")), listed(self.numbered("end")));
        let mut batch = vec![
            format!(
                "DECLARE EXIT HANDLER FOR {LOCK_ERRORS}, 1020 {}",
                block(&[
                    "ROLLBACK".into(),
                    "SET _size = CEIL(_size / 2), _failures = _failures + 1".into(),
                    format!("IF _failures = {most} THEN RESIGNAL; END IF"),
                    "DO SLEEP(0.001 * LEAST(_failures, 100))".into(),
                ])
            ),
            "DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN ROLLBACK; RESIGNAL; END".into(),
            format!(
                "SELECT {noted_next}, {noted_end}, {noted_end} INTO {first}, {last}, {end}\nFROM {progress} WHERE id = 1"
            ),
            "IF _first_1 IS NULL THEN LEAVE batches; END IF".into(),
            "SET _next_1 = NULL, _skip = _size - 1".into(),
            find(&last, self.compared("", ">=", "first"), "_skip, "),
            find(&next, self.compared("", ">", "last"), ""),
        ];
        // A copy needs the gaps locked too.
        batch
            .extend((access == Access::Read).then(|| "COMMIT; SET TRANSACTION ISOLATION LEVEL REPEATABLE READ".into()));
        batch.push("START TRANSACTION".into());
        batch.extend(self.locks(access));
        batch.extend(statements);
        batch.extend([
            format!(
                "UPDATE {progress} SET {}\nWHERE id = 1 AND {}",
                listed(self.paired("next", "_next")),
                self.paired("next", "_first").join(" AND ")
            ),
            stop_if("ROW_COUNT() <> 1", "Another session has done this batch"),
            "COMMIT".into(),
            format!("SET _size = LEAST(_size * 2, {size}), _failures = 0"),
            format!("DO SLEEP(@gate_pause * (_skip + 1) / {size})"),
        ]);
        let mut body: Vec<_> = self.columns().iter().enumerate().map(declare).collect();
        body.extend([
            format!("DECLARE _size INT DEFAULT {size}"),
            "DECLARE _skip, _failures, _count BIGINT DEFAULT 0".into(),
            "DECLARE CONTINUE HANDLER FOR NOT FOUND BEGIN END".into(),
            format!("SELECT {key} INTO {first} FROM {table} ORDER BY {key} LIMIT 1"),
            format!("SELECT {key} INTO {end} FROM {table} ORDER BY {descending} LIMIT 1"),
            format!(
                "UPDATE {progress} SET stage = 'batches', {}\nWHERE id = 1 AND stage = 'prepared'",
                listed([self.paired("next", "_first"), self.paired("end", "_end")].concat())
            ),
            "COMMIT".into(),
            format!("batches: LOOP\n{}END LOOP", nested(&[block(&batch)])),
            self.script.set_stage("batched"),
            "COMMIT".into(),
        ]);
        when("_stage IN ('prepared', 'batches')", &[block(&body)])
    }

    fn locks(&self, access: Access) -> [String; 2] {
        let is_mariadb = self.script.is_mariadb();
        let lock = match access {
            Access::Write => "FOR UPDATE",
            Access::Read if is_mariadb => "LOCK IN SHARE MODE",
            Access::Read => "FOR SHARE",
        };
        let select = format!("SELECT COUNT(*) INTO _count FROM {} {}", self.script.table.sql(), self.index_hint());
        let is_first = |(at, column): (usize, &&Column)| format!("{} = _first_{}", column.details.sql, at + 1);
        let first = wrapped(self.columns().iter().enumerate().map(is_first), " AND ");
        let rest = format!("{select}\nWHERE {} {lock}", self.range(""));
        [
            noted(
                "It waits for its first row alone. If another is locked, it starts again with fewer.",
                format!("{select} WHERE {first} {lock}"),
            ),
            // MariaDB takes no NOWAIT in a procedure.
            match is_mariadb {
                true => format!("SET STATEMENT innodb_lock_wait_timeout = 0 FOR\n{rest}"),
                false => format!("{rest} NOWAIT"),
            },
        ]
    }
}
