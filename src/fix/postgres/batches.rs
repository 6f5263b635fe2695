//! Changes of many rows, in ranges of the key that each commit. Rows that come later than the first batch are left out,
//! as they would be by one statement.

use super::catalog::{Column, Facts, Table, Trigger};
use super::page_batches::{MovedRows, PageBatches};
use super::retry::attempts;
use super::{DIALECT, quoted_block};
use crate::fix::rewrite::{Part, Placement, Rewrite, Settings, Step, derived_sql};
use crate::fix::rewriter::Request;
use crate::support::text::listed;

struct Batches<'a> {
    settings: Settings,
    table: &'a Table,
    key: Vec<&'a Column>,
    size: u64,
}

impl Batches<'_> {
    /// The key's columns, each after a prefix.
    fn list(&self, prefix: &str) -> String {
        listed(self.key.iter().map(|column| format!("{prefix}{}", column.sql)))
    }

    fn row(&self, prefix: &str) -> String {
        if self.key.len() == 1 { self.list(prefix) } else { format!("({})", self.list(prefix)) }
    }

    fn descending(&self) -> String {
        listed(self.key.iter().map(|column| format!("{} DESC", column.sql)))
    }

    /// The rows of the batch at hand.
    fn range(&self, prefix: &str) -> String {
        format!("{} BETWEEN {} AND {}", self.row(prefix), self.row("_first."), self.row("_last."))
    }

    /// With `progress`, each batch notes there where the next begins, in its own transaction.
    fn block(&self, first: &str, body: &[Part], progress: Option<&str>) -> String {
        let (table, key, row, descending) = (&self.table.sql, self.list(""), self.row(""), self.descending());
        let (from, last, end, size) = (self.row("_first."), self.row("_last."), self.row("_end."), self.size);
        let next = format!("FROM {table} WHERE {row} > {last} AND {row} <= {end} ORDER BY {key} LIMIT 1");
        let (start, take, advance) = match progress {
            Some(progress) => (
                format!("SELECT {key} INTO _end FROM {progress} WHERE _bound = 'end';"),
                format!("DELETE FROM {progress} WHERE _bound = 'next' RETURNING {key} INTO _first;\n        "),
                format!("INSERT INTO {progress} SELECT 'next', {key}\n        {next};"),
            ),
            None => (
                format!(
                    "SELECT {key} INTO _end FROM {table} ORDER BY {descending} LIMIT 1;
    SELECT {key} INTO _first FROM {table} ORDER BY {key} LIMIT 1;"
                ),
                String::new(),
                format!("SELECT {key} INTO _first {next};"),
            ),
        };
        let code = format!(
            "DECLARE
    _first record;
    _last record;
    _end record;
BEGIN
    {start}
    LOOP
        {take}EXIT WHEN NOT FOUND;
        SELECT {key} INTO _last
        FROM (SELECT {key} FROM {table} WHERE {row} BETWEEN {from} AND {end} ORDER BY {key} LIMIT {size}) AS batch
        ORDER BY {descending} LIMIT 1;
{first}{}
        {advance}
        COMMIT;
    END LOOP;
END",
            attempts(self.settings, body, 8)
        );
        format!("DO {}", quoted_block(&code))
    }
}

/// Fills a column of our own, or a new one, in the old rows. The original would fire no trigger, so this fires none.
pub fn backfill(
    settings: Settings,
    facts: &Facts,
    assignments: &str,
    missing: &str,
    moved_rows: MovedRows,
) -> Result<Step, String> {
    let (table, size) = (&facts.before, settings.batch_size(facts.work_on_all_rows()));
    let update = |range: &str| format!("UPDATE {} SET {assignments}\nWHERE {range} AND {missing}", table.sql);
    let (mut around, mut first) = ([Vec::new(), Vec::new()], "");
    let mut words = format!("Fills the old rows, and commits after each {size}.");
    let triggers: Vec<_> = table.triggers.iter().filter(|it| it.fires_on_update).collect();
    if !triggers.is_empty() && facts.may_skip_triggers {
        first = "        SET LOCAL session_replication_role = replica;\n";
        words += &format!(
            " The replica role keeps {} from firing; it takes a superuser, or GRANT SET on that parameter.",
            listed(triggers.iter().map(|it| &it.sql))
        );
    } else if !triggers.is_empty() {
        let switch = |verb: &str| {
            let alter = |same: &[&Trigger]| {
                let each = same.iter().map(|trigger| format!("{verb} TRIGGER {}", trigger.sql));
                Part::new("", format!("ALTER TABLE {} {}", same[0].table, listed(each)))
            };
            triggers.chunk_by(|a, b| a.table == b.table).map(alter).collect()
        };
        around = [switch("DISABLE"), switch("ENABLE")];
        words +=
            " Each batch turns the triggers off and on again before it commits, so no other session finds them off.";
    }
    let body = |range: &str| [&around[0][..], &[Part::new("", update(range))], &around[1]].concat();
    let block = match table.key() {
        Ok(key) => {
            let batches = Batches { settings, table, key, size };
            batches.block(first, &body(&batches.range("")), None)
        }
        Err(why) => PageBatches::of(settings, table, size, why)?.block(first, "", body, moved_rows),
    };
    Ok(Step::alone(&words, block))
}

/// A large `UPDATE` or `DELETE`.
pub fn rewrite(request: &Request, facts: &Facts) -> Result<Rewrite, String> {
    let (settings, table) = (request.settings, &facts.before);
    let size = settings.batch_size(facts.work);
    let rewrite = Rewrite {
        summary: format!("changes {} in batches of {size} rows", table.sql),
        placement: Placement::InPlace,
        moves_rows_of: Some(table.table_name()),
        notes: vec![format!(
            "while the batches run, queries on {} see some rows changed and others not yet",
            table.sql
        )],
        ..Rewrite::default()
    };
    let batches = match table.key() {
        Ok(key) => Batches { settings, table, key, size },
        Err(why) => {
            let step = PageBatches::of(settings, table, size, why)?.row_change(&request.statement)?;
            return Ok(Rewrite { prepare: vec![step], ..rewrite });
        }
    };
    let change = request.statement.row_change(&batches.key.iter().map(|it| it.name.as_str()).collect::<Vec<_>>())?;
    let progress = table.prefix.clone() + &derived_sql(DIALECT, &table.name, &format!("progress_{}", request.tag));
    let (name, key, descending) = (&table.sql, batches.list(""), batches.descending());
    // A table with no replica identity takes no DELETE once it is in a publication.
    let create = format!(
        "BEGIN
    CREATE TABLE IF NOT EXISTS {progress} AS
        (SELECT text 'next' AS _bound, {key} FROM {name} ORDER BY {key} LIMIT 1)
        UNION ALL (SELECT 'end', {key} FROM {name} ORDER BY {descending} LIMIT 1);
    ALTER TABLE {progress} REPLICA IDENTITY FULL;
END"
    );
    let mut body = vec![Part::new("", change.within(&batches.range(&format!("{}.", change.alias))))];
    if change.joins {
        // The server checks a row that was updated meanwhile against the partner that its old version had.
        let words =
            "Locks the rows first, since a join skips one whose joined column another session changes meanwhile.";
        body.insert(0, Part::new(words, format!("PERFORM FROM {name} WHERE {} FOR NO KEY UPDATE", batches.range(""))));
    }
    Ok(Rewrite {
        prepare: vec![
            Step::transaction(
                "Notes how far the batches have come, so that a run after an interruption changes no row twice.",
                format!("DO {}", quoted_block(&create)),
            ),
            Step::alone(
                &format!("Commits after each {} rows, which frees their locks.", batches.size),
                batches.block("", &body, Some(&progress)),
            ),
            Step::transaction("All batches are done.", format!("DROP TABLE {progress}")),
        ],
        runs_once: true,
        ..rewrite
    })
}
