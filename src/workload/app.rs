//! A workload on the clone: its parameters drawn, and its queries ready to send.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use anyhow::Result;

use super::load::QueryStats;
use super::{Query, Workload};
use crate::engine::{Client, Rejection};
use crate::model::Access;
use crate::rehearsal::Request;
use crate::sql::{self, Cell, Dialect, Effect, Placeholder, Reader, Row, Statement, Template};
use crate::support::error::bad_input;
use crate::support::text::nearest;

const DRAWN_ROWS: usize = 1000;
/// The parameter that is another number each time, for a column with a unique key.
const UNIQUE: &str = "unique";
/// Within a 32-bit column, and far above the ids of most tables.
static NEXT_UNIQUE: AtomicU32 = AtomicU32::new(1_900_000_000);

pub struct App {
    pub workload: Workload,
    pub queries: Vec<Prepared>,
    dialect: Dialect,
    /// The next version's may have to wait for the new schema.
    draws: HashMap<String, OnceLock<Draw>>,
}

struct Draw {
    columns: Vec<String>,
    rows: Vec<Row>,
}

pub struct Prepared {
    pub query: Query,
    pub request: Arc<Request>,
    /// As the splitter reads them, with their parameters' names.
    pub statements: Vec<Statement>,
    templates: Vec<Template>,
    /// It is part of the load.
    pub is_live: AtomicBool,
    record: Mutex<QueryStats>,
    /// For each statement, the rows that the server counted in the transactions that were committed.
    committed: Vec<AtomicU64>,
}

/// A query with its values.
pub struct Filled<'a> {
    pub statements: Vec<String>,
    committed: &'a [AtomicU64],
}

impl Prepared {
    pub fn committed_rows(&self) -> impl Iterator<Item = (&Statement, u64)> {
        self.statements.iter().zip(self.committed.iter().map(|rows| rows.load(Ordering::Relaxed)))
    }

    pub fn record(&self) -> MutexGuard<'_, QueryStats> {
        self.record.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl App {
    pub fn new(workload: &Workload, dialect: Dialect) -> Result<Self> {
        let prepare = |query: &Query| {
            prepared(workload, query, dialect)
                .map_err(|problem| bad_input!("{}: query `{}`: {problem}", workload.path.display(), query.name))
        };
        Ok(Self {
            queries: workload.queries.iter().map(prepare).collect::<Result<_>>()?,
            draws: workload.parameters.keys().map(|name| (name.clone(), OnceLock::new())).collect(),
            workload: workload.clone(),
            dialect,
        })
    }

    pub async fn set_up(&self, client: &mut dyn Client) -> Result<Result<(), Rejection>> {
        for statement in &self.workload.setup {
            if let Err(rejection) = client.run(statement).await? {
                return Ok(Err(rejection));
            }
        }
        Ok(Ok(()))
    }

    /// Draws the parameters that a query still lacks. The inner error says why one cannot be drawn.
    pub async fn draw_for(&self, query: &Prepared, client: &mut dyn Client) -> Result<Result<(), String>> {
        for Placeholder { name, column } in query.templates.iter().flat_map(Template::placeholders) {
            let Some((slot, sql)) = self.draws.get(name).zip(self.workload.parameters.get(name)) else { continue };
            if slot.get().is_none() {
                let mut draw = Draw { columns: Vec::new(), rows: Vec::new() };
                let mut take = |columns: &[String], row| {
                    draw.columns = columns.to_vec();
                    draw.rows.push(row);
                };
                match client.each_row(&self.dialect.draw(sql, DRAWN_ROWS), &mut take).await? {
                    Err(rejection) => {
                        return Ok(Err(format!("the query for its parameter `{name}` fails: {rejection}")));
                    }
                    Ok(_) if draw.rows.is_empty() => {
                        return Ok(Err(format!("the query for its parameter `{name}` gives no row")));
                    }
                    Ok(_) => slot.get_or_init(|| draw),
                };
            }
            if let Some((draw, column)) =
                slot.get().zip(column.as_ref()).filter(|(draw, column)| draw.position(column).is_none())
            {
                return Ok(Err(format!(
                    "its parameter `{name}` has no column `{column}`, only {}",
                    draw.columns.join(", ")
                )));
            }
        }
        Ok(Ok(()))
    }

    /// The same `turn` takes the same rows, and all columns of one parameter come from one row.
    pub fn fill<'a>(&self, query: &'a Prepared, turn: usize) -> Filled<'a> {
        let unique = Cell::Text(NEXT_UNIQUE.fetch_add(1, Ordering::Relaxed).to_string());
        let value = |Placeholder { name, column }: &Placeholder| {
            let Some(draw) = self.draws.get(name).and_then(OnceLock::get) else { return unique.clone() };
            let at = column.as_ref().and_then(|column| draw.position(column)).unwrap_or(0);
            draw.rows[turn % draw.rows.len()].get(at).cloned().unwrap_or(Cell::Null)
        };
        Filled {
            statements: query.templates.iter().map(|template| template.filled(self.dialect, value)).collect(),
            committed: &query.committed,
        }
    }
}

impl Draw {
    fn position(&self, column: &str) -> Option<usize> {
        self.columns.iter().position(|own| own.eq_ignore_ascii_case(column))
    }
}

impl Filled<'_> {
    /// One statement that commits goes in no transaction, since a procedure may have its own.
    pub async fn send(&self, client: &mut dyn Client, commits: bool) -> Result<Result<(), Rejection>> {
        let end = if commits { "COMMIT" } else { client.dialect().check_and_roll_back() };
        let own = self.statements.iter().map(String::as_str);
        let steps: Vec<_> = if commits && self.statements.len() == 1 {
            own.collect()
        } else {
            ["BEGIN"].into_iter().chain(own).chain([end]).collect()
        };
        let mut changed = Vec::new();
        for step in steps {
            match client.run(step).await? {
                Ok(rows) => changed.push(rows),
                Err(rejection) => {
                    client.run("ROLLBACK").await??;
                    return Ok(Err(rejection));
                }
            }
        }
        let after_begin = &changed[usize::from(changed.len() > self.statements.len())..];
        for (total, rows) in self.committed.iter().zip(after_begin).filter(|_| commits) {
            total.fetch_add(*rows, Ordering::Relaxed);
        }
        Ok(Ok(()))
    }
}

fn prepared(workload: &Workload, query: &Query, dialect: Dialect) -> Result<Prepared, String> {
    let mut statements = Vec::new();
    for sql in &query.statements {
        statements.extend(sql::split(dialect.0, sql, Reader::Server).map_err(|error| error.to_string())?);
    }
    if statements.is_empty() {
        return Err("it has no statement".into());
    } else if statements.iter().any(|statement| matches!(statement.effect, Effect::Begins | Effect::Ends)) {
        return Err(
            "leave out BEGIN, COMMIT and ROLLBACK: list the statements under `transaction:`, and set `commit: \
            true` to keep their work"
                .into(),
        );
    }
    let templates: Vec<_> = statements.iter().map(|statement| Template::new(dialect, &statement.sql)).collect();
    let known = || workload.parameters.keys().map(String::as_str).chain([UNIQUE]);
    if let Some(Placeholder { name, .. }) =
        templates.iter().flat_map(Template::placeholders).find(|it| known().all(|name| name != it.name))
    {
        let guess =
            nearest(name, known()).map(|guess| format!("did you mean `:{guess}`? If not, ")).unwrap_or_default();
        return Err(format!("there is no parameter `:{name}`; {guess}give it a query under `parameters:`"));
    }
    let only_reads = |statement: &Statement| {
        *statement.operation() == sql::Operation::Select
            && statement.filters.is_empty()
            && statement.inserts_into.is_empty()
    };
    let request = Request {
        name: format!("{}: {}", workload.name, query.name),
        tables: statements.iter().flat_map(|statement| statement.mentions.clone()).collect(),
        access: if statements.iter().all(only_reads) { Access::Read } else { Access::Write },
    };
    Ok(Prepared {
        query: query.clone(),
        request: Arc::new(request),
        committed: statements.iter().map(|_| AtomicU64::new(0)).collect(),
        statements,
        templates,
        is_live: AtomicBool::new(false),
        record: Mutex::default(),
    })
}
