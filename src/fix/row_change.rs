//! An `UPDATE` or a `DELETE`, for a range of its rows.

use crate::sql::Statement;
use crate::sql::operation::{Assignment, Expression, Operation, Rows};

pub struct RowChange<'a> {
    pub rows: &'a Rows,
    /// What the statement calls its table.
    pub alias: &'a str,
    assignments: &'a [Assignment],
}

fn assignments(operation: &Operation) -> &[Assignment] {
    if let Operation::Update(update) = operation { &update.assignments } else { &[] }
}

fn reads_its_table(rows: &Rows, assignments: &[Assignment]) -> bool {
    let (name, mut expressions) = (&rows.table.name, assignments.iter().map(|it| &it.value).chain(&rows.condition));
    rows.sources.iter().any(|it| it.is(name)) || expressions.any(|it| it.has_unqualifying_word(name))
}

impl<'a> RowChange<'a> {
    /// Says why batches over this key would do something else than the statement.
    pub fn of(statement: &'a Statement, key: &[&str]) -> Result<Self, String> {
        let rows = statement.operation().rows().ok_or("its table cannot be read")?;
        let (table, assignments) = (&rows.table, assignments(statement.operation()));
        let clauses = [
            (rows.has_with, "WITH"),
            (rows.has_order, "ORDER"),
            (rows.has_limit, "LIMIT"),
            (rows.has_returning, "RETURNING"),
        ];
        if reads_its_table(rows, assignments) {
            return Err("it reads the table that it changes, so each batch would see what the earlier ones did".into());
        } else if let Some((_, clause)) = clauses.into_iter().find(|(is_there, _)| *is_there) {
            return Err(format!("its {clause} would apply to each batch"));
        } else if let Some(own) = assignments.iter().find(|it| key.iter().any(|name| it.column.is(name))) {
            return Err(format!("it changes {}, by which the batches would be cut", own.column.text));
        }
        Ok(Self { rows, alias: &rows.alias.as_ref().unwrap_or(table).text, assignments })
    }

    pub fn within(&self, range: &str) -> String {
        let own = self.rows.condition.as_ref().map(|condition| format!("\n  AND ({})", condition.text));
        format!("{}\nWHERE {range}{}", self.rows.head, own.unwrap_or_default())
    }

    /// An idempotent statement, for only the rows that it has yet to change. `differs` gives the condition that a column
    /// does not have its value.
    pub fn unchanged_within(&self, range: &str, differs: impl Fn(&Assignment) -> Option<String>) -> String {
        let conditions: Vec<_> = self.assignments.iter().filter(|it| is_comparable(it)).filter_map(differs).collect();
        match conditions.is_empty() {
            true => self.within(range),
            false => self.within(&format!("{range} AND ({})", conditions.join(" OR "))),
        }
    }

    /// The same over the whole table, for the rows that the batches have missed.
    pub fn sweep(&self, differs: impl Fn(&Assignment) -> Option<String>) -> String {
        self.unchanged_within("TRUE", differs)
    }
}

/// Whether it may change other rows, or the same ones again, if it is sent a second time.
pub fn is_harmful_twice(statement: &Statement) -> bool {
    let own = statement.operation();
    let picks_other_rows = |rows: &Rows| rows.has_with || rows.has_limit || reads_its_table(rows, assignments(own));
    statement.may_hide_writes()
        || (own.writes_rows() && (!is_idempotent(own) || own.rows().is_some_and(picks_other_rows)))
}

/// Whether a second visit to a row does no harm, and the rows that are still to be changed can be told from the others:
/// a `DELETE`, or an `UPDATE` whose values read no column that it sets, nor the whole row. If all values are volatile,
/// its `WHERE` must read such a column.
pub fn is_idempotent(operation: &Operation) -> bool {
    let Operation::Update(update) = operation else { return matches!(operation, Operation::Delete(_)) };
    let (rows, assignments) = (&update.rows, &update.assignments);
    let reads_one = |value: &Expression| assignments.iter().any(|it| value.has_word(&it.column.name));
    let reads_all = |value: &Expression| value.has_unqualifying_word(&rows.alias.as_ref().unwrap_or(&rows.table).name);
    let can_tell = rows.condition.as_ref().is_some_and(reads_one) || assignments.iter().any(is_comparable);
    can_tell && !assignments.iter().any(|it| reads_one(&it.value) || reads_all(&it.value))
}

/// One column gets a value that is the same each time.
fn is_comparable(Assignment { value, is_whole_value, .. }: &Assignment) -> bool {
    const VOLATILE: &str = "default now sysdate random rand nextval curdate curtime unix_timestamp localtime \
                            localtimestamp timeofday current_date current_time current_timestamp";
    let is_volatile = |function: &String| ["uuid", "random", "_timestamp"].iter().any(|part| function.contains(part));
    *is_whole_value && !VOLATILE.split(' ').any(|word| value.has_word(word)) && !value.calls.iter().any(is_volatile)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Flavour;
    use crate::sql::{Dialect, Reader, split};

    #[test]
    fn a_statement_is_idempotent_if_its_values_read_nothing_that_it_sets() {
        for (sql, expected) in [
            ("DELETE FROM t WHERE a > 1", true),
            ("UPDATE t SET a = 1", true),
            ("UPDATE t SET a = lower(t.b), at = now()", true),
            ("UPDATE t SET a = gen_random_uuid() WHERE a IS NULL", true),
            ("UPDATE t SET a = u.b FROM u, v WHERE u.id = v.a", true),
            ("UPDATE t SET a = a * 100", false),
            ("UPDATE t SET a = b, b = a", false),
            ("UPDATE t SET (a, b) = (b, 1)", false),
            ("UPDATE t SET a = b IS DISTINCT FROM a", false),
            ("UPDATE t SET at = now()", false),
            ("UPDATE t SET a = DEFAULT", false),
            ("UPDATE t AS own SET a = md5(own::text)", false),
            ("UPDATE t SET a = to_jsonb(t.*)", false),
        ] {
            assert_eq!(is_idempotent(&Dialect(Flavour::Postgres).parse(sql).operation), expected, "{sql}");
        }
    }

    #[test]
    fn a_second_run_is_harmless_only_where_the_text_shows_that() {
        for (flavour, sql, expected) in [
            (Flavour::Postgres, "DELETE FROM t WHERE a > 1", false),
            (Flavour::Postgres, "UPDATE t SET a = u.b FROM u WHERE u.id = t.id", false),
            (Flavour::Postgres, "ALTER TABLE t ADD a int", false),
            (Flavour::Postgres, "INSERT INTO t VALUES (1)", true),
            (Flavour::Postgres, "WITH s AS (SELECT id, a * 2 AS b FROM t) UPDATE t SET a = b FROM s", true),
            (Flavour::Postgres, "DELETE FROM t WHERE a < (SELECT avg(a) FROM t)", true),
            (Flavour::Mysql, "DELETE FROM t ORDER BY a LIMIT 5", true),
            (Flavour::Mysql, "DO double_the_prices()", true),
        ] {
            assert_eq!(is_harmful_twice(&split(flavour, sql, Reader::Client).unwrap()[0]), expected, "{sql}");
        }
    }

    #[test]
    fn batches_are_refused_where_they_would_do_something_else() {
        for (flavour, sql, reason) in [
            (Flavour::Postgres, "DELETE FROM t WHERE a < (SELECT max(a) FROM t)", "reads the table"),
            (Flavour::Postgres, "WITH one AS (SELECT 1) UPDATE t SET a = 1", "WITH"),
            (Flavour::Postgres, "DELETE FROM t RETURNING a", "RETURNING"),
            (Flavour::Postgres, "UPDATE t SET (a, id) = (1, 2)", "changes id"),
            (Flavour::Mysql, "UPDATE t JOIN t AS u ON u.id = t.a SET t.b = u.b", "reads the table"),
            (Flavour::Mysql, "DELETE FROM t WHERE a IN (TABLE t)", "reads the table"),
            (Flavour::Mysql, "UPDATE t SET a = 1 LIMIT 5", "LIMIT"),
        ] {
            let statements = split(flavour, sql, Reader::Client).unwrap();
            assert!(RowChange::of(&statements[0], &["id"]).is_err_and(|why| why.contains(reason)), "{sql}");
        }
    }
}
