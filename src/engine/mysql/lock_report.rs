//! Reads locked records from `SHOW ENGINE INNODB STATUS`, the one place where both flavours list them. It shows only a
//! transaction's first ten locks, each for one page, and only under `innodb_status_output_locks`. MySQL
//! leaves out a transaction that has written nothing, so there `data_locks` fills in.

use super::catalog::named;
use crate::engine::SessionId;
use crate::model::TableName;
use crate::sql::mysql::script::tokens;
use crate::sql::tokens::unquote;

/// What the status says of one table.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct LockReport {
    pub pages: Vec<LockedPage>,
    /// Some transaction has locks that are not listed.
    pub is_cut: bool,
    /// In all tables.
    pub row_locks: u64,
}

/// The locks of one mode that a transaction holds on one page of an index.
#[derive(Debug, PartialEq, Eq)]
pub struct LockedPage {
    pub holder: SessionId,
    /// InnoDB's line about it, which names the page, the transaction and the mode.
    pub heading: String,
    /// Unquoted.
    pub index: String,
    pub extent: Extent,
    pub is_shared: bool,
    /// The fields of the first record that is locked. None if that is only the gap at the end of the page.
    pub first_record: Option<Vec<Field>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    Record,
    /// The gap before the record.
    Gap,
    /// Both, which InnoDB calls a next-key lock.
    RecordAndGap,
}

/// A value in a record.
#[derive(Debug, PartialEq, Eq)]
pub enum Field {
    /// As InnoDB stores it, in hex.
    Whole(String),
    /// The first 30 bytes of that.
    Prefix(String),
    /// An integer or a string, as `data_locks` shows it.
    Text(String),
    Unreadable,
    Null,
}

impl LockReport {
    /// `table` is quoted.
    pub fn read(status: &str, table: &str) -> Self {
        let transactions = status.split_once("\nTRANSACTIONS\n").map_or("", |(_, rest)| rest);
        let mut report = Self { pages: Vec::new(), is_cut: transactions.contains("... truncated..."), row_locks: 0 };
        for transaction in transactions.split("\n---TRANSACTION ").skip(1) {
            let count = transaction.split_once(" row lock(s)").and_then(|(head, _)| head.rsplit(' ').next());
            let row_locks: u64 = count.and_then(|count| count.parse().ok()).unwrap_or(0);
            report.row_locks = report.row_locks.saturating_add(row_locks);
            report.is_cut |= transaction.contains("SUPPRESSING FURTHER PRINTS")
                || (row_locks > 0 && !transaction.contains("\nTABLE LOCK table "));
            let holder =
                transaction.split_once(" thread id ").and_then(|(_, rest)| rest.split(',').next()?.parse().ok());
            let Some(holder) = holder.map(SessionId) else { continue };
            let pages = transaction.split("\nRECORD LOCKS ").skip(1);
            report.pages.extend(pages.filter_map(|page| locked_page(page, table, holder)));
        }
        report
    }

    /// The view has a row for each locked record of any table, so this is only for when those are few. Exclusive locks
    /// on records alone are left out: the search finds those rows by itself.
    pub fn data_locks_query(table: &TableName) -> String {
        format!(
            r"SELECT /*+ MAX_EXECUTION_TIME(100) */
                     (SELECT processlist_id FROM performance_schema.threads t WHERE t.thread_id = l.thread_id),
                     engine_lock_id, index_name, lock_mode, lock_data
              FROM performance_schema.data_locks l
              WHERE {} AND lock_type = 'RECORD' AND lock_status = 'GRANTED'
                AND lock_mode <> 'X,REC_NOT_GAP' AND lock_mode NOT LIKE '%INSERT_INTENTION%'
              LIMIT 10",
            named(table, "object_schema", "object_name")
        )
    }

    pub fn add_data_locks(&mut self, rows: Vec<[String; 5]>) {
        self.is_cut = false;
        for [holder, id, index, mode, data] in rows {
            let Ok(holder) = holder.parse().map(SessionId) else { continue };
            let extent = match () {
                () if mode.contains("REC_NOT_GAP") => Extent::Record,
                () if mode.contains("GAP") => Extent::Gap,
                () => Extent::RecordAndGap,
            };
            let first_record = (data != "supremum pseudo-record").then(|| shown_fields(&data));
            self.pages.push(LockedPage {
                holder,
                heading: id,
                index,
                extent,
                is_shared: mode.starts_with('S'),
                first_record,
            });
        }
    }
}

fn locked_page(page: &str, table: &str, holder: SessionId) -> Option<LockedPage> {
    // Either name may have a line break.
    let (index, rest) = page.split_once(" index ")?.1.split_once(" of table ")?;
    let (mode, records) = rest.strip_prefix(table)?.strip_prefix(' ')?.split_once('\n')?;
    let heading = page.strip_suffix(records)?.trim_end();
    // Neither a lock that is only asked for nor an insert's intention stops anybody.
    if mode.ends_with("waiting") || mode.contains("insert intention") {
        return None;
    }
    let extent = match () {
        () if mode.contains("locks gap before rec") => Extent::Gap,
        () if mode.contains("but not gap") => Extent::Record,
        () => Extent::RecordAndGap,
    };
    // The record with number 1 is the supremum, which stands for the end of its page.
    let mut records = records.split("Record lock, heap no ").skip(1).peekable();
    // A lock that has lost its records, as when their insert was rolled back, is still listed.
    records.peek()?;
    let first = records.find(|record| record.split_whitespace().next() != Some("1"));
    Some(LockedPage {
        holder,
        heading: heading.to_owned(),
        index: index.trim_matches('`').to_owned(),
        extent,
        is_shared: mode.contains("lock mode S"),
        first_record: first.map(|record| record.lines().skip(1).map_while(field).collect()),
    })
}

/// Reads `'a@example.com', 17`.
fn shown_fields(data: &str) -> Vec<Field> {
    let tokens = tokens(data);
    let fields = tokens.split(|token| token.is(",")).map(|value| {
        let text: String = value.iter().map(|token| token.text).collect();
        match () {
            () if text == "NULL" => Field::Null,
            () if text.parse::<i128>().is_ok() => Field::Text(text),
            () if text.starts_with('\'') => Field::Text(unquote(&text).replace("\\\\", "\\")),
            () => Field::Unreadable,
        }
    });
    fields.collect()
}

fn field(line: &str) -> Option<Field> {
    let Some((_, rest)) = line.split_once("; hex ") else { return line.contains(": SQL NULL").then_some(Field::Null) };
    let hex = rest.split_once(';').filter(|(hex, _)| hex.bytes().all(|byte| byte.is_ascii_hexdigit()))?.0.to_owned();
    Some(if line.contains("(total ") { Field::Prefix(hex) } else { Field::Whole(hex) })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page(table: &str, mode: &str, key: &str) -> String {
        format!(
            "\nRECORD LOCKS space id 5 page no 3 n bits 72 index PRIMARY of table {table} trx id 9 lock_mode X {mode}\n\
             Record lock, heap no 1 PHYSICAL RECORD: n_fields 1\n 0: len 8; hex 73757072656d756d; asc supremum;;\n\n\
             Record lock, heap no 7 PHYSICAL RECORD: n_fields 3\n 0: len 4; hex {key}; asc ;;\n \
             1: len 30; hex 61; asc a; (total 99 bytes);\n 2: SQL NULL;\n"
        )
    }

    fn status(locks: &str) -> String {
        format!(
            "{}\nTRANSACTIONS\n\n---TRANSACTION 9, ACTIVE 2 sec\n2 lock struct(s), heap size 1128, 3 row lock(s)\n\
             MariaDB thread id 41, OS thread handle 1{locks}",
            page("`s`.`t`", "", "80000002")
        )
    }

    #[test]
    fn only_the_tables_own_granted_locks_are_read() {
        let pages = [
            "\nTABLE LOCK table `s`.`t` trx id 9 lock mode IX".into(),
            page("`s`.`t`", "locks rec but not gap", "80000063"),
            page("`s`.`t2`", "", "80000001"),
            page("`s`.`t`", "locks rec but not gap waiting", "80000064"),
            page("`s`.`t`", "locks gap before rec", "80000070"),
        ];
        let report = LockReport::read(&status(&pages.concat()), "`s`.`t`");
        let found: Vec<_> =
            report.pages.into_iter().map(|page| (page.holder, page.extent, page.first_record)).collect();
        let record = |hex: &str| Some(vec![Field::Whole(hex.into()), Field::Prefix("61".into()), Field::Null]);
        let holder = SessionId(41);
        assert_eq!(found, [(holder, Extent::Record, record("80000063")), (holder, Extent::Gap, record("80000070"))]);
        assert!(!report.is_cut);
    }

    #[test]
    fn a_server_that_lists_no_locks_is_not_taken_to_hold_none() {
        assert!(LockReport::read(&status(""), "`s`.`t`").is_cut);
    }
}
