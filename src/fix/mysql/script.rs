//! What every script that copies or batches has around its own work: one run at a time, a progress table, and an end
//! that a client cannot reach by going on after an error.
//!
//! A `CALL` goes on in the server after its client is killed. So no procedure drops the progress table: the file's
//! last statement does, and until then a second run finds there that the work is done.

use super::facts::Facts;
use super::procedure::{DIALECT, Procedure, attempts, hanging, stop, when, wrapped};
use super::session::Session;
use super::table::Table;
use crate::fix::request::Request;
use crate::fix::rewrite::{self, Part, Step, derived_name, derived_sql};
use crate::fix::settings::Settings;
use crate::model::Flavour;
use crate::sql::Identifiers;
use crate::sql::mysql::literal;

/// A procedure's variable hides a column of the same name.
const VARIABLES: &str = "_attempt _copied _count _failures _next _rejected _row _rows _same _size _skip _stage";
/// There is one of each for every column of the key, with its number.
const KEY_VARIABLES: &str = "_end _first _last _next";
const MOST_KEY_COLUMNS: usize = 32;

const LONGEST_STEM: usize = 33;

pub const STAGE: &str = "DECLARE _stage VARCHAR(10)";

pub struct Script<'a> {
    pub settings: Settings,
    pub facts: &'a Facts,
    pub table: &'a Table,
    /// In the name of all that the script creates, so that none has the name of another's object.
    pub tag: &'a str,
    pub session: Session,
}

impl<'a> Script<'a> {
    pub fn new(request: &'a Request, facts: &'a Facts) -> Result<Self, String> {
        let (settings, table) = (request.settings, &facts.before);
        let (named, columns) = (Identifiers::of([request.statement]), table.columns.iter().chain(&facts.after.columns));
        let is_taken =
            |name: &String| named.contains(name) || columns.clone().any(|it| it.name.eq_ignore_ascii_case(name));
        let numbered = |stem| (1..=MOST_KEY_COLUMNS).map(move |at| format!("{stem}_{at}"));
        let mut variables = VARIABLES.split(' ').map(str::to_owned).chain(KEY_VARIABLES.split(' ').flat_map(numbered));
        if let Some(name) = variables.find(is_taken) {
            return Err(format!("the script's variable {name} would hide the column of that name"));
        } else if !table.is_innodb() || !facts.after.is_innodb() {
            return Err(format!("{} is not InnoDB, so a batch could not commit as one", table.name.table));
        }
        let mut session = Session::with_timeouts(settings);
        if settings.server.flavour == Flavour::Mariadb {
            session.set("max_statement_time", "0");
        }
        if facts.has_snapshot_isolation {
            session.set("innodb_snapshot_isolation", "OFF");
        }
        Ok(Self { settings, facts, table, tag: &request.tag, session })
    }

    pub fn is_mariadb(&self) -> bool {
        self.settings.server.flavour == Flavour::Mariadb
    }

    /// `RENAME TABLE` locks in the order of the names. A helper's sorts after the table's, as a write's locks come, so
    /// the two cannot deadlock. It leaves room for the names that the server derives, such as `_ibfk_1`.
    fn stem(&self) -> String {
        let name = &self.table.name.table;
        if name.len() <= LONGEST_STEM {
            name.clone()
        } else {
            format!("{}zz", &name[..name.floor_char_boundary(LONGEST_STEM - 2)])
        }
    }

    /// A table, view or trigger of our own.
    pub fn helper_name(&self, job: &str) -> String {
        derived_name(&self.stem(), &format!("_gate_{job}_{}", self.tag))
    }

    /// The same as SQL.
    pub fn helper(&self, job: &str) -> String {
        format!("{}{}", self.table.prefix, derived_sql(DIALECT, &self.stem(), &format!("_gate_{job}_{}", self.tag)))
    }

    /// A procedure looks names up in its own database, which must be the one that the author's statement ran in.
    pub fn routine(&self, job: &str) -> String {
        let prefix = if self.facts.has_current_database { "" } else { &self.table.prefix };
        format!("{prefix}gate_{job}_{}", self.tag)
    }

    pub fn procedure(&self, job: &str, words: &str, body: Vec<String>) -> Procedure {
        Procedure { words: words.to_owned(), name: self.routine(job), parameters: "", body }
    }

    /// Whether one of these helpers is there as a table or a view.
    pub fn has_any(&self, jobs: &[&str]) -> String {
        format!(
            "EXISTS (SELECT 1 FROM information_schema.tables WHERE table_schema = {}\nAND table_name IN ({}))",
            self.table.schema_sql(),
            wrapped(jobs.iter().map(|job| literal(&self.helper_name(job))), ", ")
        )
    }

    /// How many of the triggers in the table's database meet the condition.
    pub fn triggers_where(&self, condition: &str) -> String {
        let schema = self.table.schema_sql();
        format!(
            "(SELECT COUNT(*) FROM information_schema.triggers WHERE event_object_schema = {schema}\nAND {condition})"
        )
    }

    /// Is true of the script's own triggers.
    pub fn is_ours(&self) -> String {
        format!("LOCATE('{}', trigger_name) > 0", self.tag)
    }

    /// Reads `_stage`, which stays NULL until the script has begun. Before then no helper's name may be taken.
    pub fn read_stage_or_check_names(&self, tables: &[&str]) -> String {
        let triggers = format!("{} > 0", self.triggers_where(&self.is_ours()));
        let is_taken = match tables {
            [] => triggers,
            _ => format!("{}\nOR {triggers}", self.has_any(tables)),
        };
        let message = format!("A table or trigger with {} in its name is in the way; rename or drop it", self.tag);
        let read = when(&self.has_any(&["progress"]), &[self.read_stage()]);
        let check = when(&is_taken, &[stop(&message)]);
        format!("{}ELSE{check}", read.strip_suffix("END IF").unwrap_or_default())
    }

    pub fn read_stage(&self) -> String {
        format!("SELECT MAX(stage) INTO _stage FROM {}", self.helper("progress"))
    }

    /// It commits with the next `COMMIT`.
    pub fn set_stage(&self, stage: &str) -> String {
        format!("UPDATE {} SET stage = '{stage}' WHERE id = 1", self.helper("progress"))
    }

    /// A name that only this script has, in this database.
    pub fn lock_name(&self, job: &str) -> String {
        format!("CONCAT('migration-gate {} {job} ', CRC32({}))", self.tag, self.table.schema_sql())
    }

    pub fn retry_procedure(&self) -> Procedure {
        let run = ["PREPARE gate_statement FROM @gate_statement".to_owned(), "EXECUTE gate_statement".to_owned()];
        let mut body = attempts(self.settings, &run);
        body.insert(1, "SET @gate_statement = _statement".to_owned());
        body.push("DEALLOCATE PREPARE gate_statement".to_owned());
        let words = "A statement that waits for a lock holds up every query behind it, so it gives up and tries again.";
        Procedure { parameters: "_statement MEDIUMTEXT CHARACTER SET utf8mb4", ..self.procedure("retry", words, body) }
    }

    /// A statement that waits for its lock in short attempts.
    pub fn retried(&self, sql: &str) -> String {
        self.retried_text(&literal(&hanging(&hanging(sql))))
    }

    /// The same for an expression that gives the statement.
    pub fn retried_text(&self, expression: &str) -> String {
        format!("CALL {}({expression})", self.routine("retry"))
    }

    /// MySQL takes `CREATE TRIGGER` in no procedure, so there each has one attempt, outside. The session is read-only
    /// for them unless the procedure before has come to its end.
    pub fn outside_a_procedure(&self, parts: Vec<Part>) -> Vec<Part> {
        let words = "If the call has failed and the client goes on, the server refuses these triggers.";
        let close = Part::new(words, "SET SESSION transaction_read_only = (@gate_is_started IS NOT TRUE)");
        [vec![close], parts, vec![Part::new("", "SET SESSION transaction_read_only = FALSE")]].concat()
    }

    /// The procedures are there while `work` runs. `pause` is in seconds.
    pub fn step(&self, pause: Option<f64>, procedures: &[Procedure], work: Vec<Part>) -> Step {
        let words = "The pause after each batch, in seconds. A longer one gives replicas more time.";
        let mut parts = Vec::from_iter(pause.map(|pause| Part::new(words, format!("SET @gate_pause = {pause}"))));
        parts.extend(self.session.entered());
        let (run, queue) = (self.lock_name("run"), self.lock_name("queue"));
        parts.extend([
            Part::new(
                "One run at a time. A second one waits for the first, and goes on where that has stopped.",
                format!(
                    "SET @gate_run = {run},
    @gate_queue = {queue},
    @gate_is_started = FALSE, @gate_is_done = FALSE, @gate_definition = NULL"
                ),
            ),
            Part::new("", "DO GET_LOCK(@gate_queue, 9999999), GET_LOCK(@gate_run, 9999999), RELEASE_LOCK(@gate_queue)"),
        ]);
        parts.extend(procedures.iter().flat_map(Procedure::created));
        parts.extend(work);
        parts.extend(rewrite::parts("Clears up.", procedures.iter().map(Procedure::dropped)));
        parts.push(self.session.left());
        Step::of(parts)
    }

    /// Ends a step that another one follows.
    pub fn paused(&self, mut step: Step) -> Step {
        step.parts.push(Part::new("", "DO RELEASE_LOCK(@gate_run)"));
        Step { is_repeatable: false, ..step }
    }

    pub fn finished(&self, mut step: Step) -> Step {
        let drop = literal(&format!("DROP TABLE IF EXISTS {}", self.helper("progress")));
        step.parts.extend([
            Part::new(
                "The progress table goes last, and only if all is done. A run that is waiting learns that from it, and \
                 then drops it itself.",
                format!(
                    "SET @gate_last = IF(@gate_is_done AND IS_FREE_LOCK(@gate_queue),
        {drop}, 'DO 0'),
    @gate_run = RELEASE_LOCK(@gate_run)"
                ),
            ),
            Part::new("", "PREPARE gate_last FROM @gate_last"),
            Part::new("", "EXECUTE gate_last"),
        ]);
        Step { is_repeatable: false, ..step }
    }

    /// For the end of `Rewrite::abandon`.
    pub fn abandoned(&self, procedures: &[Procedure]) -> Vec<String> {
        let progress = format!("DROP TABLE IF EXISTS {}", self.helper("progress"));
        [progress].into_iter().chain(procedures.iter().map(Procedure::dropped)).collect()
    }
}
