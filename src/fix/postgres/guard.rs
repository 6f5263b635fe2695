//! What a script depends on, as a list of facts from the catalog. The script reads them again when it runs, and stops if
//! they are not those that it was proven with. A fact has no owner, oid, schema or counter in it, so that it also holds
//! on staging and on an empty database.

use std::collections::BTreeSet;

use anyhow::{Context, Result};

use super::fingerprint::fingerprint;
use super::preconditions::lines;
use super::quoting::{DIALECT, literal};
use super::table::Table;
use crate::engine::Client;
use crate::fix::rewrite::indented;
use crate::support::text::listed;

/// Our own routines have this in their source, by which they and their triggers are left out of the facts.
pub const MARK: &str = "migration-gate";

/// One `SELECT` of facts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    Columns,
    /// Indexes, constraints, defaults and all else that goes when a column is dropped.
    Dependents,
    /// A comment, a statistics target, and what its indexes and its identity are set to.
    Settings,
    /// An index that begins with the column, by which batches find their rows.
    LeadingIndex,
    Triggers,
    /// Constraints that a whole statement may keep, and a part of it break.
    RulesBetweenRows,
    /// Children by inheritance and subscribers, which would not get a shadow column.
    ChildrenAndPublications,
    /// Those that may take a row whole.
    Routines,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fact {
    topic: Topic,
    column: Option<String>,
    text: String,
}

impl Topic {
    const ALL: [Self; 8] = [
        Self::Columns,
        Self::Dependents,
        Self::Settings,
        Self::LeadingIndex,
        Self::Triggers,
        Self::RulesBetweenRows,
        Self::ChildrenAndPublications,
        Self::Routines,
    ];

    fn is_of_a_column(self) -> bool {
        self.must_be_there() || self == Self::Settings
    }

    /// Of the others, only a new fact is a danger, and another environment may lack some.
    fn must_be_there(self) -> bool {
        matches!(self, Self::Columns | Self::Dependents | Self::LeadingIndex)
    }

    /// Each without its `SELECT`. `_tables` is the table with its partitions, and `_columns` has their columns.
    fn queries(self, table: &str) -> Vec<String> {
        match self {
            Self::Columns => vec![
                "concat_ws(' ', 'column', attname, format_type(atttypid, atttypmod),
    CASE WHEN attnotnull THEN 'NOT NULL' END, nullif(attidentity, ''),
    (SELECT nullif(collname, 'default') FROM pg_collation WHERE oid = attcollation)) FROM _columns"
                    .into(),
            ],
            Self::Dependents => vec![
                format!(
                    "concat_ws(' ', type, object_names[cardinality(object_names)],
    {})
    FROM _columns JOIN pg_depend ON (refclassid, refobjid, refobjsubid) = ('pg_class'::regclass, attrelid, attnum),
    pg_identify_object_as_address(classid, objid, objsubid), coalesce(pg_get_indexdef(objid),
        pg_get_constraintdef(objid), (SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE oid = objid)) AS def
    WHERE def IS NULL OR def NOT LIKE 'NOT NULL%'",
                    fingerprint("def")
                ),
            ],
            Self::Settings => vec![
                "concat_ws(' ', attname, _setting) FROM _columns, unnest(ARRAY['statistics ' || nullif(attstattarget, -1),
    'comment ' || left(md5(col_description(attrelid, attnum)), 6), substring(attoptions::text, 'n_distinct=[^,}]*'),
    (SELECT 'in the replica identity' FROM pg_index WHERE indrelid = attrelid AND indisreplident AND attnum = ANY (indkey)),
    (SELECT concat_ws(' ', 'identity', seqincrement, seqcache, seqcycle) FROM pg_sequence WHERE attidentity <> ''
     AND seqrelid = to_regclass(pg_get_serial_sequence(attrelid::regclass::text, attname)))]) _setting WHERE _setting IS NOT NULL"
                    .into(),
            ],
            Self::LeadingIndex => vec![
                "'index on ' || attname FROM _columns JOIN pg_index ON (indrelid, indkey[0]) = (attrelid, attnum)"
                    .into(),
            ],
            Self::Triggers => vec![
                format!(
                    "concat_ws(' ', 'trigger', tgname, tgenabled) FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
    WHERE tgrelid IN (TABLE _tables) AND NOT tgisinternal AND prosrc !~ '{MARK}'"
                ),
                "'rule ' || rulename FROM pg_rewrite WHERE ev_class IN (TABLE _tables)".into(),
            ],
            Self::RulesBetweenRows => vec![
                "'constraint ' || conname FROM pg_constraint
    WHERE conrelid IN (TABLE _tables) AND (confrelid = conrelid OR (condeferrable AND contype <> 'f'))"
                    .into(),
            ],
            Self::ChildrenAndPublications => vec![
                "'child ' || relname FROM pg_class WHERE oid IN (SELECT inhrelid FROM pg_inherits)
    AND oid IN (TABLE _tables) AND NOT relispartition"
                    .into(),
                "'publication ' || pubname FROM pg_publication_tables JOIN pg_class ON relname = tablename
    WHERE oid IN (TABLE _tables) AND relnamespace = to_regnamespace(quote_ident(schemaname))"
                    .into(),
            ],
            Self::Routines => vec![format!(
                r"concat_ws(' ', 'routine', proname, left(md5(regexp_replace(prosrc, '\s', '', 'g')), 6)) FROM pg_proc
    WHERE prosrc ~* '(select|[.,])\s*[*]|into\s+\S+\s+(values|select)' AND prosrc !~ '{MARK}'
    AND (strpos(lower(prosrc), {}) > 0
         OR oid IN (SELECT tgfoid FROM pg_trigger WHERE tgrelid IN (TABLE _tables)))
    AND pronamespace NOT IN ('pg_catalog'::regnamespace, 'information_schema'::regnamespace)",
                literal(&table.to_lowercase())
            )],
        }
    }
}

/// `columns` is a condition on `attname`.
fn with_tables(table: &Table, columns: Option<&str>) -> String {
    let columns = columns.map(|condition| {
        format!(",\n_columns AS (SELECT * FROM pg_attribute WHERE attrelid IN (TABLE _tables) AND {condition})")
    });
    format!(
        "WITH RECURSIVE _tables (relid) AS (
    SELECT {}::regclass::oid UNION SELECT inhrelid FROM pg_inherits JOIN _tables ON inhparent = relid){}",
        literal(table.sql()),
        columns.unwrap_or_default()
    )
}

/// All facts on a table, since it is not known yet which of them a script will depend on.
pub async fn read(session: &mut dyn Client, table: &Table) -> Result<BTreeSet<Fact>> {
    let select = |(at, topic): (usize, &Topic)| {
        let column = if topic.is_of_a_column() { "attname::text" } else { "NULL" };
        topic.queries(&table.name.table).into_iter().map(move |query| format!("\nSELECT '{at}', {column}, {query}"))
    };
    let selects: Vec<_> = Topic::ALL.iter().enumerate().flat_map(select).collect();
    let query = with_tables(table, Some("attnum > 0 AND NOT attisdropped")) + &selects.join(" UNION");
    let rows = session.rows(&query).await?.context("cannot read the catalog")?;
    let fact = |row: &crate::sql::Row| {
        let cell = |at: usize| row.get(at).and_then(|cell| cell.text()).map(str::to_owned);
        Some(Fact { topic: *Topic::ALL.get(cell(0)?.parse::<usize>().ok()?)?, column: cell(1), text: cell(2)? })
    };
    Ok(rows.iter().filter_map(fact).collect())
}

/// The facts on a table around one statement.
#[derive(Default)]
pub struct Readings {
    /// Slow work may go ahead of the whole transaction, so a guard may run in this state too.
    pub at_begin: BTreeSet<Fact>,
    pub before: BTreeSet<Fact>,
    pub after: BTreeSet<Fact>,
}

pub struct Guard<'a> {
    pub table: &'a Table,
    pub readings: &'a Readings,
    pub topics: &'a [Topic],
    /// Those of which the topics on columns speak.
    pub columns: Vec<&'a str>,
    /// The statement's own drops, which come between the first check and the last.
    pub has_own_drops: bool,
}

impl Guard<'_> {
    fn own<'f>(&self, facts: &'f BTreeSet<Fact>) -> impl Iterator<Item = &'f Fact> {
        let has_column = |fact: &Fact| fact.column.as_deref().is_none_or(|name| self.columns.contains(&name));
        facts.iter().filter(move |fact| self.topics.contains(&fact.topic) && has_column(fact))
    }

    /// The facts that must hold, and those that may or may not: such as what the author's transaction adds or removes.
    fn expected(&self) -> (BTreeSet<&str>, BTreeSet<&str>) {
        let Readings { at_begin, before, after } = self.readings;
        let is_required = |fact: &&Fact| {
            let is_dropped = self.has_own_drops && fact.topic == Topic::Dependents && !after.contains(fact);
            fact.topic.must_be_there() && at_begin.contains(fact) && before.contains(fact) && !is_dropped
        };
        let (required, optional): (Vec<_>, Vec<_>) = self.own(at_begin).chain(self.own(before)).partition(is_required);
        let mut optional: BTreeSet<_> = optional.into_iter().map(|fact| &*fact.text).collect();
        let required: BTreeSet<_> = required.into_iter().map(|fact| &*fact.text).collect();
        optional.retain(|fact| !required.contains(fact));
        (required, optional)
    }

    /// Differs for a script that was proven with other facts.
    pub fn tag(&self, statement: &str) -> String {
        format!("{:04x}", crc32fast::hash(format!("{statement} {:?}", self.expected().0).as_bytes()) >> 16)
    }

    /// A block of PL/pgSQL. `checks` are further statements of it.
    pub fn block(&self, checks: &[String]) -> String {
        let (required, optional) = self.expected();
        let array = |facts: &BTreeSet<&str>| match facts.len() {
            0 => "'{}'".to_owned(),
            _ => format!("ARRAY[{}]", facts.iter().map(|it| literal(it)).collect::<Vec<_>>().join(",\n        ")),
        };
        let columns = format!("attname IN ({})", listed(self.columns.iter().map(|name| literal(name))));
        let selects: Vec<_> = self.topics.iter().flat_map(|topic| topic.queries(&self.table.name.table)).collect();
        let with = with_tables(self.table, Some(&*columns).filter(|_| !self.columns.is_empty()));
        let found = indented(DIALECT, &format!("{with}\nSELECT {}", selects.join("\nUNION SELECT ")), 8);
        let checks = lines(checks);
        format!(
            "DECLARE
    _proven text[] := {};
    _allowed text[] := {};
    _found text[] := ARRAY( -- The same from the catalog; nothing below is particular to this change.
        {found});
    _differs text := (SELECT string_agg(_fact, '; ') FROM unnest(_proven || _found) _fact
                      WHERE (_fact = ANY (_proven)) <> (_fact = ANY (_found)) AND _fact <> ALL (_allowed));
BEGIN
    IF _differs IS NOT NULL THEN
        RAISE 'The table is not as this was proven (%); run {MARK} fix again, on a new snapshot', _differs;
    ELSIF row_security_active({table}) THEN
        RAISE 'Row security hides rows from %; run this as a role with BYPASSRLS', current_user;
    END IF;
{checks}END",
            array(&required),
            array(&optional),
            table = literal(self.table.sql())
        )
    }
}
