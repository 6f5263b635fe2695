//! Reads locked records from `SHOW ENGINE INNODB STATUS`, the one place where both flavours list them. It shows only a
//! transaction's first ten pages with locks, and only under `innodb_status_output_locks`, so what it gives are hints.

/// A locked record of a table's primary key.
#[derive(Debug, PartialEq, Eq)]
pub struct LockedRecord {
    /// Its first fields as InnoDB stores them, in hex, up to one that is not printed whole.
    pub fields: Vec<String>,
    /// Only the gap before it is locked.
    pub is_gap: bool,
}

/// The first record of each of the table's pages with locks. `table` and `index` are quoted.
pub fn locked_records(status: &str, table: &str, index: &str) -> Vec<LockedRecord> {
    let transactions = status.split_once("\nTRANSACTIONS\n").map_or("", |(_, rest)| rest);
    let record = |page: &str| {
        let (heading, records) = page.split_once('\n')?;
        let (_, names) = heading.split_once(" index ")?;
        let (its_index, its_table) = names.split_once(" of table ")?;
        if its_index.trim_matches('`') != index.trim_matches('`') || !its_table.starts_with(&format!("{table} ")) {
            return None;
        }
        // The record with number 1 only marks the end of its page.
        let first = records.split("Record lock, heap no ").skip(1).find(|record| !record.starts_with("1 "))?;
        let whole = |line: &str| {
            Some(line.split_once("; hex ")?.1.split_once(';').filter(|_| !line.contains("(total "))?.0.to_owned())
        };
        let fields: Vec<_> = first
            .lines()
            .skip(1)
            .map_while(whole)
            .take_while(|hex| hex.bytes().all(|byte| byte.is_ascii_hexdigit()))
            .collect();
        Some(LockedRecord { fields, is_gap: heading.contains("locks gap before rec") })
    };
    transactions.split("\nRECORD LOCKS ").skip(1).filter_map(record).take(3).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_tables_own_records_are_read() {
        let page = |table: &str, mode: &str, key: &str| {
            format!(
                "\nRECORD LOCKS space id 5 page no 3 n bits 72 index PRIMARY of table {table} trx id 9 lock_mode X {mode}\n\
                 Record lock, heap no 1 PHYSICAL RECORD: n_fields 1\n 0: len 8; hex 73757072656d756d; asc supremum;;\n\n\
                 Record lock, heap no 7 PHYSICAL RECORD: n_fields 3\n 0: len 4; hex {key}; asc ;;\n 1: len 30; hex 61; asc a; (total 99 bytes);\n"
            )
        };
        let pages = [
            page("`s`.`t`", "locks rec but not gap", "80000063"),
            page("`s`.`t2`", "", "80000001"),
            page("`s`.`t`", "locks gap before rec", "80000070"),
        ];
        let found = locked_records(&format!("{}\nTRANSACTIONS\n{}", pages[0], pages.concat()), "`s`.`t`", "`PRIMARY`");
        let record = |hex: &str, is_gap| LockedRecord { fields: vec![hex.into()], is_gap };
        assert_eq!(found, [record("80000063", false), record("80000070", true)]);
    }
}
