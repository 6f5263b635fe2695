//! The block that all batches run in, whatever cuts them.

use super::advisory_lock::{AdvisoryLock, PAUSE, pause_literal};
use super::quoting::{do_block, literal};
use super::retry::{row_attempts, shrinking_attempts, table_attempts};
use super::table::Table;
use crate::engine::Column;
use crate::fix::request::Request;
use crate::fix::rewrite::{Part, Step};
use crate::fix::settings::Settings;
use crate::support::text::listed;

/// Pieces of PL/pgSQL, each in whole lines.
#[derive(Default)]
pub struct BatchLoop {
    table: String,
    pub variables: String,
    pub start: String,
    /// Finds the next batch, or leaves the loop.
    pub find: String,
    cut: Option<Part>,
    /// Commits with the batch.
    pub advance: String,
}

/// One transaction's work.
pub struct Batch {
    /// `SET LOCAL` statements.
    pub settings: Vec<&'static str>,
    pub statements: Vec<Part>,
    /// It takes a lock that stops all writes, after which no row is in its way.
    pub locks_table: bool,
}

impl Batch {
    /// `cut` finds the last of `_size` rows.
    fn code(&self, settings: Settings, cut: Option<&Part>) -> String {
        let own: String = self.settings.iter().map(|set| format!("        {set};\n")).collect();
        let statements: Vec<_> = cut.into_iter().chain(&self.statements).cloned().collect();
        let attempts = match cut {
            _ if self.locks_table => table_attempts,
            Some(_) => shrinking_attempts,
            None => row_attempts,
        };
        own + &attempts(settings, &statements, 8)
    }
}

/// Under another isolation level, each attempt would meet the same conflict. Without `row_security`, a query that a policy
/// would filter fails instead.
const BEGIN_BATCH: &str = "        COMMIT;
        SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
        SET LOCAL row_security = off;
";

impl BatchLoop {
    /// `sweep` comes after the last batch.
    pub fn step(self, request: &Request, words: &str, size: u64, batch: &Batch, sweep: Option<&Batch>) -> Step {
        let Self { table, variables, start, find, cut, advance } = self;
        let (settings, pause) = (request.settings, request.settings.batch_pause(size));
        // There the block is the whole file, and so has the lock and the pause itself.
        let (top, take, sleep, release) = match settings.is_sent_whole {
            true => {
                let lock = AdvisoryLock::named(&request.tag);
                let top = format!("    _pause interval := {}; -- After each batch.\n", pause_literal(pause));
                (top, lock.take(4), "_pause", format!("    PERFORM {};\n", lock.release()))
            }
            false => (String::new(), String::new(), PAUSE, String::new()),
        };
        let work = batch.code(settings, cut.as_ref());
        let sweep = sweep.map(|sweep| {
            format!(
                "    -- For the rows that have moved behind the batches meanwhile.
    IF EXISTS (SELECT FROM {table}) THEN\n{}\n    END IF;\n",
                sweep.code(settings, None)
            )
        });
        let code = format!(
            "DECLARE
{top}{variables}BEGIN
{take}{start}    LOOP
{BEGIN_BATCH}{find}{work}
{advance}        COMMIT;
        PERFORM pg_sleep_for({sleep});
    END LOOP;
{}{release}END",
            sweep.unwrap_or_default()
        );
        Step { pause: Some(pause), ..Step::alone(words, do_block(&code)) }
    }
}

/// Batches that are ranges of a key. Rows beyond the last at the start of a run are left out, as they would be by one statement.
pub struct KeyRanges<'a> {
    pub table: &'a Table,
    pub key: Vec<&'a Column>,
    pub size: u64,
}

impl KeyRanges<'_> {
    /// The key's columns, each after a prefix.
    pub fn list(&self, prefix: &str) -> String {
        listed(self.key.iter().map(|column| format!("{prefix}{}", column.details.sql)))
    }

    fn row(&self, prefix: &str) -> String {
        if self.key.len() == 1 { self.list(prefix) } else { format!("({})", self.list(prefix)) }
    }

    fn descending(&self) -> String {
        listed(self.key.iter().map(|column| format!("{} DESC", column.details.sql)))
    }

    /// The rows of the batch at hand.
    pub fn range(&self, prefix: &str) -> String {
        format!("{} BETWEEN {} AND {}", self.row(prefix), self.row("_first."), self.row("_last."))
    }

    /// With `progress`, each batch notes there where the next begins, in its own transaction.
    pub fn batch_loop(&self, progress: Option<&str>) -> BatchLoop {
        let (table, key, row, descending) = (self.table.sql(), self.list(""), self.row(""), self.descending());
        let (from, last, end, size) = (self.row("_first."), self.row("_last."), self.row("_end."), self.size);
        let next = format!("FROM {table} WHERE {row} > {last} AND {row} <= {end} ORDER BY {key} LIMIT 1");
        let (start, take, advance) = match progress {
            Some(progress) => (
                String::new(),
                format!(
                    "DELETE FROM {progress} WHERE _bound = 'next' RETURNING {key} INTO _first;
        EXIT WHEN NOT FOUND;"
                ),
                format!("        INSERT INTO {progress} SELECT 'next', {key}\n        {next};\n"),
            ),
            None => (
                format!("    SELECT {key} INTO _first FROM {table} ORDER BY {key} LIMIT 1;\n"),
                "EXIT WHEN _first IS NULL;".to_owned(),
                format!("        SELECT {key} INTO _first {next};\n"),
            ),
        };
        let start = format!("    SELECT {key} INTO _end FROM {table} ORDER BY {descending} LIMIT 1;\n{start}");
        let cut = format!(
            "SELECT {key} INTO _last
FROM (SELECT {key} FROM {table} WHERE {row} BETWEEN {from} AND {end} ORDER BY {key} LIMIT _size) AS batch
ORDER BY {descending} LIMIT 1"
        );
        BatchLoop {
            table: table.to_owned(),
            variables: format!("    _size int := {size}; _first record; _last record; _end record;\n"),
            start,
            find: format!("        {take}\n"),
            cut: Some(Part::new("", cut)),
            advance: format!("{advance}        _size := least(_size * 2, {size});\n"),
        }
    }
}

/// Batches for a table with no key, cut by the pages of its file. An update moves a row to another page, so a batch may
/// meet a row twice, and all may miss it.
pub fn page_ranges(request: &Request, table: &Table, rows: u64) -> Result<BatchLoop, String> {
    let has_no_key = format!("{} has no primary key, nor a unique key without NULLs, to cut batches by", table.sql());
    if request.settings.server.version.is_some_and(|version| version.major < 14) {
        return Err(format!("{has_no_key}, and before PostgreSQL 14 a range of pages takes a scan of the table"));
    } else if table.has_relatives() && !table.details.is_partitioned {
        return Err(has_no_key);
    }
    // A batch takes the same pages of each partition.
    let pages: u64 = table.tree().map(|it| it.details.pages).sum();
    let pages = (rows * pages / request.rows.max(1) / table.leaf_partitions().count().max(1) as u64).max(1);
    let name = literal(table.sql());
    let bytes = match table.details.is_partitioned {
        true => format!("(SELECT max(pg_relation_size(relid)) FROM pg_partition_tree({name}))"),
        false => format!("pg_relation_size({name})"),
    };
    let variables = format!(
        "    _pages bigint := {bytes} / current_setting('block_size')::int;
    _page bigint := 0; _from tid; _to tid;\n"
    );
    let find = format!(
        "        -- The table has no key, so a batch is a range of its pages.
        EXIT WHEN _page >= coalesce(_pages, 0);
        _from := format('(%s,0)', _page);
        _page := _page + {pages};
        _to := format('(%s,0)', _page);\n"
    );
    Ok(BatchLoop { table: table.sql().to_owned(), variables, find, ..BatchLoop::default() })
}

/// The rows of such a batch.
pub fn page_range(prefix: &str) -> String {
    format!("{prefix}ctid >= _from AND {prefix}ctid < _to")
}
