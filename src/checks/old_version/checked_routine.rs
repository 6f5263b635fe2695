//! A function or a procedure, with the calls that worked before the migration.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Scope;
use super::breaks::{Break, BreakKind};
use super::checked_table::CheckedTable;
use super::code::uses_any;
use super::role_queries::is_for_rights;
use super::trial::{Matters, Stage, Trial};
use crate::engine::{ErrorKind, Mode, Parameter, QueryFault, Routine, Schema, queries};
use crate::model::Family;
use crate::sql::{Cell, Dialect};

const AMBIGUOUS: &str = "42725";

#[derive(Clone, Serialize, Deserialize)]
pub struct CheckedRoutine {
    pub routine: Routine,
    /// The numbers of arguments that the server found it by.
    argument_counts: Vec<usize>,
    /// Real calls, each with its role, or none for the gate's own user.
    calls: Vec<(Option<String>, String)>,
    arguments: Vec<Cell>,
}

impl CheckedRoutine {
    pub async fn new(trial: &mut Trial, routine: &Routine) -> Result<Self> {
        let (all, mut argument_counts) = (routine.parameters.len(), Vec::new());
        for count in [all].into_iter().chain((routine.optional > 0).then(|| all.saturating_sub(routine.optional))) {
            let outcome = trial.session.resolve_call(routine, count).await?;
            match trial.note_time_out(outcome) {
                Ok(()) => argument_counts.push(count),
                // With fewer arguments it may be another routine's call as well.
                Err(rejection) if count < all && rejection.sqlstate == AMBIGUOUS => {}
                Err(rejection) => {
                    trial.refused(Matters::IfNarrowed, "a call is not resolved before the migration either", &rejection)
                }
            }
        }
        Ok(Self { routine: routine.clone(), argument_counts, calls: Vec::new(), arguments: Vec::new() })
    }

    /// Runs it, with values from the tables that it uses. A call that the routine itself refuses for its values is
    /// kept: it still shows a missing column on the way there.
    pub async fn add_calls(&mut self, trial: &mut Trial, tables: &[CheckedTable], scope: &Scope<'_>) -> Result<()> {
        let code = self.routine.code.as_deref().unwrap_or_default();
        let used: Vec<_> = tables
            .iter()
            .filter(|it| {
                it.has_real_rows() && uses_any(trial.dialect, code, std::slice::from_ref(&it.relation.name.table))
            })
            .collect();
        self.arguments = self.routine.parameters.iter().map(|parameter| argument(parameter, &used)).collect();
        let call = self.call(trial.dialect);
        let is_named = scope.focus.points_at_routine(&self.routine);
        let (roles, _) = scope.roles_among(&self.routine.roles, is_named, trial);
        for role in [None].into_iter().chain(roles.into_iter().map(Some)) {
            let outcome = trial.session.try_call(role, &call).await?;
            match trial.note_time_out(outcome) {
                Err(rejection) if !rejection.fault.lies_in_values() && role.is_none() => {
                    let what = "it was found and not run, since a call fails before the migration too";
                    trial.refused(Matters::IfNarrowed, what, &rejection);
                    break;
                }
                Err(rejection) if rejection.cause == ErrorKind::Denied => {}
                Err(rejection) if !rejection.fault.lies_in_values() => {
                    let what = format!("a call as role {} fails before the migration too", role.unwrap_or_default());
                    trial.refused(Matters::IfRightsChange, &what, &rejection);
                }
                _ => self.calls.push((role.map(str::to_owned), call.clone())),
            }
        }
        Ok(())
    }

    fn call(&self, dialect: Dialect) -> String {
        let call = queries::call_with(dialect, &self.routine, self.arguments.len(), |at| {
            let (Parameter { mode, type_name, .. }, value) =
                (&self.routine.parameters[at], dialect.value(&self.arguments[at]));
            let variadic = if *mode == Mode::Variadic { "VARIADIC " } else { "" };
            match dialect.family() {
                Family::Postgres => format!("{variadic}{value}::{type_name}"),
                Family::Mysql if *mode == Mode::Out => "@out".into(),
                Family::Mysql => value,
            }
        });
        if self.routine.is_procedure { call } else { call + " LIMIT 100" }
    }

    pub fn is_resolved(&self) -> bool {
        self.argument_counts.contains(&self.routine.parameters.len())
    }

    pub fn queries(&self) -> usize {
        self.argument_counts.len() + self.calls.len()
    }

    fn broken(&self, kind: BreakKind, error: String) -> Break {
        let signature = self.routine.signature();
        Break {
            action: format!("calls of {signature}"),
            objects: vec![signature],
            ..Break::new(kind, "", &self.routine.name, &[], error)
        }
    }

    /// It is run only in the last pass, since a call may use up ids.
    pub async fn try_again(&self, trial: &mut Trial, now: &Schema) -> Result<Vec<Break>> {
        let (mut breaks, dialect, show_values) = (Vec::new(), trial.dialect, trial.show_values);
        let rejected = |kind, count, rejection| {
            let shown = queries::call(dialect, &self.routine, count);
            self.broken(kind, String::new()).rejected(shown, &rejection, show_values)
        };
        for count in &self.argument_counts {
            let outcome = trial.session.resolve_call(&self.routine, *count).await?;
            match trial.note_time_out(outcome) {
                Ok(()) => {}
                Err(rejection) if rejection.fault == QueryFault::Transient => return Ok(breaks),
                Err(rejection) => return Ok(vec![rejected(BreakKind::SignatureGone, *count, rejection)]),
            }
        }
        if trial.stage != Stage::Last {
            return Ok(breaks);
        }
        for (role, call) in &self.calls {
            let outcome = trial.session.try_call(role.as_deref(), call).await?;
            let Err(rejection) = trial.note_time_out(outcome) else { continue };
            // Only our own cast spells a type's name, and only the wrapper's transaction forbids a commit.
            if ["42704", "2D000", "25001", "XAE07"].contains(&rejection.sqlstate.as_str()) {
                trial.refused(Matters::Always, "a call did not finish after the migration", &rejection);
            } else if is_for_rights(&rejection) || rejection.fault == QueryFault::Required {
                let found = rejected(BreakKind::RoutineFails, self.arguments.len(), rejection);
                breaks.push(if let Some(role) = role { found.for_role(role) } else { found });
            }
            if role.is_none() {
                break;
            }
        }
        breaks.extend(self.renamed_parameters(now).filter(|_| dialect.family() == Family::Postgres));
        Ok(breaks)
    }

    /// Only PostgreSQL takes arguments by name.
    fn renamed_parameters(&self, now: &Schema) -> Option<Break> {
        let namesakes: Vec<_> = now.routines.iter().filter(|it| it.name == self.routine.name).collect();
        let is_gone = |name: &&String| {
            !name.is_empty() && namesakes.iter().flat_map(|it| &it.parameters).all(|it| it.name != **name)
        };
        let gone: Vec<_> = self.routine.parameters.iter().map(|it| &it.name).filter(is_gone).cloned().collect();
        (!gone.is_empty() && !namesakes.is_empty()).then(|| self.broken(BreakKind::RenamedParameter, gone.join(", ")))
    }
}

/// The newest row's value in a column that is named like the parameter. A number may else be a key.
fn argument(parameter: &Parameter, used: &[&CheckedTable]) -> Cell {
    let (name, type_name) = (parameter.name.to_lowercase(), parameter.type_name.to_lowercase());
    let bare = ["p_", "in_", "v_", "arg_", "_"].iter().find_map(|prefix| name.strip_prefix(prefix)).unwrap_or(&name);
    let value_of = |table: &&CheckedTable, column: &str| {
        Some(table.samples.rows.first()?.get(table.relation.position(column)?)?.clone())
            .filter(|cell| *cell != Cell::Null)
    };
    let is = |words: &[&str]| words.iter().any(|word| type_name.contains(word));
    let is_integer = is(&["int"]) && !is(&["[]", "interval", "point"]);
    let key = |table: &&CheckedTable| {
        let referring =
            table.relation.columns.iter().filter(|column| column.is_reference).map(|column| column.name.as_str());
        referring
            .chain(["id"])
            .filter_map(|column| value_of(table, column))
            .find(|cell| cell.text().is_some_and(|it| it.parse::<i32>().is_ok()))
    };
    let real = used
        .iter()
        .find_map(|table| value_of(table, bare))
        .or_else(|| used.iter().filter(|_| is_integer).find_map(key));
    real.unwrap_or_else(|| match () {
        () if is(&["[]", "json"]) => Cell::Text("{}".into()),
        () if is(&["date", "timestamp"]) => Cell::Text("2001-01-01".into()),
        () if is(&["uuid"]) => Cell::Text("00000000-0000-4000-8000-000000000001".into()),
        () if is_integer || is(&["numeric", "decimal", "real", "double", "float", "char", "text", "bool"]) => {
            Cell::Text("1".into())
        }
        () => Cell::Null,
    })
}
