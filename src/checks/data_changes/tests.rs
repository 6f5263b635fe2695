use super::ledger::Sent;
use super::*;
use crate::checks::requests::Writes;
use crate::checks::transition::fixture::*;
use crate::engine::{Rejection, RowCount, RowTaker, SessionId};
use crate::model::Flavour;
use crate::rehearsal::StatementId;
use crate::sql::Cell;
use crate::sql::{Dialect, Statement};

/// Answers a scan with these rows, such as `1 a, 2 NULL`.
struct Rows<'a>(Dialect, &'a str);

#[async_trait]
impl Client for Rows<'_> {
    fn session(&self) -> SessionId {
        unreachable!()
    }

    fn dialect(&self) -> Dialect {
        self.0
    }

    async fn each_row(&mut self, _: &str, take: RowTaker<'_>) -> Result<Result<u64, Rejection>> {
        for row in self.1.split_terminator(", ") {
            let cell = |text: &str| if text == "NULL" { Cell::Null } else { Cell::Text(text.into()) };
            take(&[], row.split(' ').chain(["0"]).map(cell).collect());
        }
        Ok(Ok(0))
    }
}

fn shown(change: &DataChange) -> String {
    let variant = |debug: String| debug.split([' ', '(']).next().unwrap().to_owned();
    let what = match &change.kind {
        DataChangeKind::Rows { deleted, cause } => format!("{deleted} rows {}", variant(format!("{cause:?}"))),
        DataChangeKind::DuplicatesInCopy { rows } => format!("{rows} duplicates"),
        DataChangeKind::SkippedRows { .. } | DataChangeKind::CutValues { .. } => unreachable!(),
        DataChangeKind::Values { column, counts, cause, .. } => {
            format!("{} of {column} {}", counts.lost() + counts.filled, variant(format!("{cause:?}")))
        }
    };
    what + &at(change.place)
}

/// The rows of `t` that were inserted, updated and deleted, and each change that is worth a finding.
async fn compared(change: Change, old_rows: &str, new_rows: &str) -> String {
    let (dialect, requests, pairs) = (change.dialect, &change.requests, change.transition().pairs());
    let pair = pairs.iter().find(|pair| pair.before.name == name("t")).unwrap();
    let catalogs = [&change.before, &change.after];
    let sent =
        change.statements.iter().enumerate().map(|(statement, it)| {
            (StatementId { file: 0, statement }, Sent { statement: it, count: counted_rows(it) })
        });
    let ledger = Ledger::new(requests, Writes::of(requests, dialect, &catalogs), sent.collect());
    let none = Requests::default();
    let traffic = Traffic::none(dialect, &none);
    let Some(table) = ChangedTable::of(pair, requests, &ledger.writes, &traffic) else { return "not read".into() };
    let scan = scope::scan_before(dialect, pair.before, &table.heaps_before, &pair.history);
    let before = scan.run(&mut Rows(dialect, old_rows), &RecordFile::new().unwrap()).await.unwrap();
    let comparer = TableComparer { ledger: &ledger, traffic: &traffic, retired: &[] };
    let mut results = DataResults::default();
    let found = match comparer.compare(&mut Rows(dialect, new_rows), &table, before, &mut results).await.unwrap() {
        Outcome::Clean => Vec::new(),
        Outcome::Found(changes) => changes.iter().map(shown).collect(),
        Outcome::NotChecked(_) => vec!["not checked".into()],
    };
    listed(results.changes.iter().map(|it| format!("+{} ~{} -{}", it.inserted, it.updated, it.deleted)).chain(found))
}

/// What the server says of it: the number after `LIMIT` or `id <=`, one row for `id =`, or else all four. Code has
/// no count.
fn counted_rows(statement: &Statement) -> RowCount {
    let after = |text| statement.sql.split_once(text)?.1.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok();
    match after("id <= ").or(after("LIMIT ")).or(after("WHERE id = ").map(|_| 1)) {
        _ if statement.may_hide_writes() => RowCount::Unknown,
        rows => RowCount::Affected(rows.unwrap_or(4)),
    }
}

/// Takes the catalog and the rows before, and cases of a migration, the catalog and the rows after, and the answer.
async fn changes(flavour: Flavour, (before, old_rows): (&str, &str), cases: &[(&str, &str, &str, &str)]) {
    let mut answers = Vec::new();
    for &(sql, after, rows, expected) in cases {
        answers.push((sql, compared(Change::new(flavour, before, sql, after), old_rows, rows).await, expected));
    }
    agree(&answers);
}

const ROWS: &str = "1 1.5, 2 2.5, 3 3.5, 4 NULL";
const TABLE: (&str, &str) = ("t#1: id, a numeric", ROWS);
const WRITTEN: &str = "t#1: id, a numeric, written";

#[tokio::test]
async fn a_value_that_a_type_change_alters_is_lost_unless_a_statement_asks_for_that() {
    let (retyped, alter) = ("t#1: id, a int, written", "ALTER TABLE t ALTER a TYPE int");
    let after_update = format!("UPDATE t SET a = round(a) WHERE id <= 2; {alter}");
    let rounded = "1 2, 2 3, 3 4, 4 NULL";
    changes(
        Postgres,
        TABLE,
        &[
            (alter, retyped, rounded, "+0 ~3 -0; 3 of a Rebuilt @1"),
            (alter, retyped, "1 1.50, 2 2.50, 3 3.50, 4 NULL", ""),
            (&format!("{alter} USING a::int"), retyped, rounded, "+0 ~3 -0; 3 of a Rebuilt @1"),
            (&format!("{alter} USING a * 10"), retyped, "1 15, 2 25, 3 35, 4 NULL", "+0 ~3 -0"),
            (&format!("{alter} USING round(a)"), retyped, rounded, "+0 ~3 -0; 3 of a Converted @1"),
            (&after_update, retyped, rounded, "+0 ~3 -0; 1 of a Rebuilt @2"),
            (&after_update, retyped, "1 2, 2 3, 3 3.5, 4 NULL", "+0 ~2 -0"),
            (
                "ALTER TABLE t DROP a, ADD a numeric",
                "t#1: id, a#3 numeric",
                "1 NULL, 2 NULL, 3 NULL, 4 NULL",
                "+0 ~3 -0; 3 of a Rebuilt @1",
            ),
        ],
    )
    .await;
    let (required, zeroed) = ("ALTER TABLE t MODIFY a numeric NOT NULL", "1 1.5, 2 2.5, 3 3.5, 4 0");
    changes(
        Mysql,
        TABLE,
        &[
            (required, "t#2: id, a numeric", zeroed, "+0 ~1 -0; 1 of a NullsReplaced @1"),
            (&format!("UPDATE t SET a = COALESCE(a, 0); {required}"), "t#2: id, a numeric", zeroed, "+0 ~1 -0"),
        ],
    )
    .await;
}

#[tokio::test]
async fn an_update_or_a_delete_is_told_only_where_it_is_drastic() {
    for flavour in BOTH {
        changes(
            flavour,
            TABLE,
            &[
                ("UPDATE t SET a = 0", WRITTEN, "1 0, 2 0, 3 0, 4 0", "+0 ~4 -0; 4 of a Overwritten @1"),
                ("UPDATE t SET a = 0 WHERE id <= 2", WRITTEN, "1 0, 2 0, 3 3.5, 4 NULL", "+0 ~2 -0"),
                ("DELETE FROM t", WRITTEN, "", "+0 ~0 -4; 4 rows Emptied @1"),
                ("DELETE FROM t WHERE id <= 2", WRITTEN, "3 3.5, 4 NULL", "+0 ~0 -2"),
                ("UPDATE t SET id = 9 WHERE id = 4", WRITTEN, "1 1.5, 2 2.5, 3 3.5, 9 NULL", "+0 ~1 -0"),
                ("ALTER TABLE t ADD b int", "t#1: id, a numeric, b", ROWS, "not read"),
                ("SELECT unknown_function()", WRITTEN, "1 1.5", "+0 ~0 -3"),
            ],
        )
        .await;
    }
}

#[tokio::test]
async fn a_copy_must_have_each_row_once_unless_a_delete_asks_for_it() {
    let swap = |copy| format!("{copy}; DROP TABLE t; ALTER TABLE u RENAME TO t");
    let (copy, new) = (&*swap("CREATE TABLE u AS SELECT * FROM t"), "t#2: id, a numeric");
    let after_delete = &*format!("DELETE FROM t WHERE id <= 2; {copy}");
    for flavour in BOTH {
        changes(
            flavour,
            TABLE,
            &[
                (copy, new, ROWS, ""),
                (copy, new, "3 3.5, 4 NULL", "+0 ~0 -2; 2 rows LeftOutOfCopy @1"),
                (after_delete, new, "3 3.5, 4 NULL", "+0 ~0 -2"),
                (after_delete, new, "4 NULL", "+0 ~0 -3; 1 rows LeftOutOfCopy @2"),
                (copy, new, &format!("{ROWS}, 1 1.5"), "+1 ~0 -0; 1 duplicates @1"),
                (copy, new, &format!("{ROWS}, 5 1.5"), "+1 ~0 -0"),
                (copy, new, "5 1.5, 6 2.5, 7 3.5, 8 NULL", "+0 ~4 -0; 4 of id Rebuilt @1"),
                (&swap("CREATE TABLE u AS SELECT id FROM t"), "t#2: id", "1, 2, 3, 4", "3 of a LeftOutOfCopy @1"),
                ("DROP TABLE t; CREATE TABLE t (id int, a numeric)", new, "", "+0 ~0 -4; 4 rows Recreated @1"),
            ],
        )
        .await;
    }
}

#[tokio::test]
async fn what_the_server_changes_by_itself_is_told() {
    let child = "p#9: id; t#1: id, a, key t_p a p cascade";
    let (written, parent) = (&*format!("{child}, written"), "DELETE FROM p WHERE id = 7");
    changes(
        Postgres,
        (child, "1 7, 2 7, 3 8"),
        &[
            (parent, written, "3 8", "+0 ~0 -2; 2 rows Cascade @1"),
            (&format!("DELETE FROM t WHERE id <= 2; {parent}"), written, "3 8", "+0 ~0 -2"),
            ("TRUNCATE p CASCADE", written, "", "+0 ~0 -3; 3 rows EmptiedByCascade @1"),
            ("UPDATE p SET id = 9 WHERE id = 8", written, "1 7, 2 7, 3 9", "+0 ~1 -0; 1 of a Cascade @1"),
        ],
    )
    .await;
    let stamped = "t#1: id, a, edited timestamp on-update";
    changes(
        Mysql,
        (stamped, "1 NULL old, 2 NULL old, 3 NULL old"),
        &[
            ("UPDATE t SET a = id", stamped, "1 1 new, 2 2 new, 3 3 new", "+0 ~3 -0; 3 of edited Timestamp @1"),
            ("UPDATE t SET a = id, edited = edited", stamped, "1 1 old, 2 2 old, 3 3 old", "+0 ~3 -0"),
            ("UPDATE t SET a = id WHERE id = 1", stamped, "1 1 new, 2 NULL old, 3 NULL old", "+0 ~1 -0"),
        ],
    )
    .await;
}

#[tokio::test]
async fn rows_without_a_key_are_compared_as_a_multiset() {
    let (modify, retyped) = ("ALTER TABLE t MODIFY a int", "t#2: a int");
    changes(
        Mysql,
        ("t#1: a numeric", "1.5, 1.5, 3"),
        &[
            (modify, retyped, "3, 2, 2", "+0 ~2 -0; 2 of a Rebuilt @1"),
            (modify, retyped, "3.0, 1.5, 1.5", ""),
            (
                "ALTER IGNORE TABLE t ADD UNIQUE (a)",
                "t#2: a numeric",
                "1.5, 3",
                "+0 ~0 -1; 1 rows DuplicatesIgnored @1",
            ),
        ],
    )
    .await;
}

#[tokio::test]
async fn a_statement_explains_only_as_many_rows_as_the_server_counted() {
    let copy = "CREATE TABLE u AS SELECT * FROM t; DROP TABLE t; ALTER TABLE u RENAME TO t";
    let (new, retyped, alter) = ("t#2: id, a numeric", "t#1: id, a int, written", "ALTER TABLE t ALTER a TYPE int");
    let delete = |rows| format!("DELETE FROM t WHERE seen < now() AND id <= {rows}; {copy}");
    let update = |rows| format!("UPDATE t SET a = 0 FROM v WHERE t.id <= {rows}; {alter}");
    let in_block = |then| format!("DO $$ BEGIN DELETE FROM t WHERE id < 3; END $$; {then}");
    let emptied = copy.replace("DROP TABLE", "TRUNCATE t; DROP TABLE");
    let fill = format!("UPDATE t SET a = 0 WHERE a IS NULL AND id <= 1; {alter}");
    changes(
        Postgres,
        TABLE,
        &[
            (&delete(0), new, "4 NULL", "+0 ~0 -3; 3 rows LeftOutOfCopy @2"),
            (&delete(3), new, "4 NULL", "+0 ~0 -3"),
            (&emptied, new, "4 NULL", "+0 ~0 -3; 3 rows LeftOutOfCopy @1"),
            (&update(1), retyped, "1 0, 2 3, 3 4, 4 NULL", "+0 ~3 -0; 2 of a Rebuilt @2"),
            (&update(1), retyped, "1 0, 2 2.5, 3 3.5, 4 NULL", "+0 ~1 -0"),
            (&fill, retyped, "1 2, 2 2.5, 3 3.5, 4 0", "+0 ~2 -0; 1 of a Rebuilt @2"),
            // With no count, code explains what only it can have done.
            (&in_block(""), WRITTEN, "3 3.5, 4 NULL", "+0 ~0 -2"),
            (&in_block(copy), new, "3 3.5, 4 NULL", "+0 ~0 -2; 2 rows LeftOutOfCopy @2"),
            ("DELETE FROM t WHERE id <= 1", WRITTEN, "4 NULL", "+0 ~0 -3; 2 rows Unexplained @1"),
            ("UPDATE t SET a = 0 WHERE id <= 1", WRITTEN, "1 0, 2 0, 3 9, 4 NULL", "+0 ~3 -0; 2 of a Unexplained @1"),
        ],
    )
    .await;
}
