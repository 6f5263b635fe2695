//! Batches for a table with no key, cut by the pages of its file. An update moves a row to another page, so a batch may
//! meet a row twice, and all may miss it.

use super::catalog::Table;
use super::retry::attempts;
use super::{literal, quoted_block};
use crate::fix::parsed::Parsed;
use crate::fix::rewrite::{Part, Settings, Step};

/// What becomes of a row that an update has moved to where the batches have been.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MovedRows {
    /// That update has filled it.
    MeetATrigger,
    /// One statement over the whole table comes last, and finds few rows.
    AreSwept,
}

pub struct PageBatches<'a> {
    settings: Settings,
    table: &'a Table,
    pages: u64,
    /// Why no key cuts them.
    has_no_key: String,
}

impl<'a> PageBatches<'a> {
    pub fn of(settings: Settings, table: &'a Table, rows: u64, has_no_key: String) -> Result<Self, String> {
        if settings.server.version.is_some_and(|version| version.major < 14) {
            return Err(format!("{has_no_key}, and before PostgreSQL 14 a range of pages takes a scan of the table"));
        } else if table.has_relatives && !table.is_partitioned {
            return Err(has_no_key);
        }
        // A batch takes the same pages of each partition.
        let pages = rows * table.pages / table.rows.max(1) / table.partitions.len().max(1) as u64;
        Ok(Self { settings, table, pages: pages.max(1), has_no_key })
    }

    /// `body` takes the condition for its rows, and `alias` is what that calls the table, with its dot. `first` begins
    /// each transaction.
    pub fn block(&self, first: &str, alias: &str, body: impl Fn(&str) -> Vec<Part>, moved_rows: MovedRows) -> String {
        let (table, pages) = (literal(&self.table.sql), self.pages);
        let own = match self.table.is_partitioned {
            true => format!("pg_partition_tree({table}) AS own"),
            false => format!("(VALUES ({table}::regclass)) AS own (relid)"),
        };
        let files = format!("ARRAY(SELECT pg_relation_filenode(relid) FROM {own} ORDER BY 1)");
        let last = match moved_rows {
            MovedRows::AreSwept => format!(
                "    -- For the rows that have moved to another page meanwhile.\n{}{}",
                first.get(4..).unwrap_or_default(),
                attempts(self.settings, &body("TRUE"), 4)
            ),
            MovedRows::MeetATrigger => format!(
                "    IF _files <> {files} THEN
        RAISE 'The table was rewritten meanwhile, so rows may have been missed; run this again';
    END IF;"
            ),
        };
        let remembered =
            if moved_rows == MovedRows::AreSwept { String::new() } else { format!("    _files oid[] := {files};\n") };
        let code = format!(
            "DECLARE
    _pages bigint := (SELECT max(pg_relation_size(relid)) FROM {own}) / current_setting('block_size')::int;
    _page bigint := 0;
    _from tid;
    _to tid;
{remembered}BEGIN
    -- The table has no key, so a batch is a range of its pages.
    WHILE _page < _pages LOOP
        _from := format('(%s,0)', _page);
        _page := _page + {pages};
        _to := format('(%s,0)', _page);
{first}{}
        COMMIT;
    END LOOP;
{last}
END",
            attempts(self.settings, &body(&format!("{alias}ctid >= _from AND {alias}ctid < _to")), 8)
        );
        format!("DO {}", quoted_block(&code))
    }

    /// A large `UPDATE` or `DELETE`.
    pub fn row_change(&self, statement: &Parsed) -> Result<Step, String> {
        let change = statement.row_change(&[])?;
        if !statement.is_idempotent() {
            return Err(format!("{}, and batches by pages might change a row twice", self.has_no_key));
        }
        let body = |range: &str| vec![Part::new("", change.within(range))];
        let block = self.block("", &format!("{}.", change.alias), body, MovedRows::AreSwept);
        Ok(Step::alone("Commits after each batch, which frees its rows' locks.", block))
    }
}
