//! Tells a failure that is the migration's doing from one that a made-up value or a deleted row explains, and names it.

use anyhow::Result;

use super::breaks::BreakKind;
use super::code::operations_in;
use super::controls::Control;
use super::derived_query::{DerivedQuery, TableState};
use super::parents_and_children::foreign_keys;
use super::trial::{Matters, Trial};
use crate::engine::{ForeignKey, QueryFault, Rejection, Relation, Schema};
use crate::sql::Operation;

/// PostgreSQL's SQLSTATEs for an upsert's key.
const NO_SUCH_KEY: &str = "42P10";
const DEFERRABLE_KEY: &str = "55000";

/// A query that worked before the migration, and fails now.
pub struct FailedQuery<'a> {
    pub query: &'a DerivedQuery,
    pub rejection: &'a Rejection,
    pub state: &'a TableState<'a>,
    pub schemas: Schemas<'a>,
    pub has_real_rows: bool,
    /// Rows of the table can be taken away and put back, which tries a rule on values that are all real.
    pub can_reinsert: bool,
    /// A plain copy of the newest row is still taken.
    pub copy_is_taken: bool,
    pub control: Control,
}

#[derive(Clone, Copy)]
pub struct Schemas<'a> {
    pub before: &'a Schema,
    pub now: &'a Schema,
}

impl FailedQuery<'_> {
    pub async fn is_the_migrations_doing(&self, trial: &mut Trial) -> Result<bool> {
        let what = format!("{} it fail, and the cause is not known", self.query.action());
        if let DerivedQuery::Reinsert(rows) = self.query
            && let Some(removal) = self.state.removal(rows, trial)
            && trial.write(Matters::Always, &what, &removal).await?.is_none()
        {
            // It is the delete that fails, which the deletes tell.
            return Ok(false);
        }
        match self.is_evidently_the_migrations_doing() {
            Some(true) => return Ok(true),
            Some(false) => {
                trial.unless_for_values(Matters::IfNarrowed, &what, self.rejection);
                return Ok(false);
            }
            None => {}
        }
        for address in self.query.real_rows().iter().filter_map(|row| self.state.address(*row)) {
            let find = self.state.queries().find(&[address[0].0], &address);
            if trial.read(Matters::Always, &what, &find).await?.is_none_or(|rows| rows.is_empty()) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// None where a new constraint rejects sample rows, which the migration may have deleted.
    pub(super) fn is_evidently_the_migrations_doing(&self) -> Option<bool> {
        use DerivedQuery as Query;
        let Self { query, rejection, state, has_real_rows, control, .. } = *self;
        Some(match (rejection.fault, query) {
            _ if control == Control::PassesWithRealValues => false,
            // The rows that are there keep their dates, and may still be updated.
            _ if control == Control::PassesWithTodaysDates => matches!(query, Query::Update(_) | Query::Touch { .. }),
            (_, Query::InsertThenDelete) if !self.copy_is_taken => false,
            (QueryFault::Reference, Query::Delete(_) | Query::DeleteParent(_) | Query::InsertThenDelete) => {
                self.delete_needs_more()
            }
            // It may be the delete of the children that fails.
            (_, Query::Delete(children)) if !children.is_empty() => false,
            (fault, Query::InsertValue(..)) => {
                self.copy_is_taken && matches!(fault, QueryFault::Type | QueryFault::Rule)
            }
            (QueryFault::Shape, _) => true,
            (_, Query::Upsert(_)) => rejection.sqlstate == DEFERRABLE_KEY,
            (QueryFault::Required, _) if is_for_a_renamed_column(state, rejection) => false,
            (QueryFault::Required, Query::InsertWithDefaults) => true,
            // In a contract step, the trigger goes with the columns that it filled this one from.
            (fault, Query::InsertWithout(_)) => fault == QueryFault::Required && !state.is_retired.contains(&true),
            (QueryFault::Required, _) => has_real_rows || !left_out(state).is_empty(),
            (_, Query::InsertWithDefaults) => false,
            (_, Query::Insert(_) | Query::InsertToday) if control == Control::FailsAlike => has_real_rows,
            (QueryFault::Type | QueryFault::Rule, Query::InsertToday) => self.copy_is_taken || !state.makes_values_up(),
            (QueryFault::Reference, Query::InsertToday) => self.default_has_no_parent(),
            // Two rows now have the same values, which the table's own constraints may rightly forbid. A duplicate in
            // another table is a trigger's. A rule may be against this very change, which may never be made.
            (fault, Query::UpdateTwice(_)) => {
                fault == QueryFault::Duplicate && !is_by_own_constraint(self.schemas.now, state, rejection)
            }
            (QueryFault::Type | QueryFault::Rule, Query::Insert(_)) => {
                has_real_rows && !state.makes_values_up() && !self.can_reinsert
            }
            (QueryFault::Type | QueryFault::Rule, _) => true,
            (QueryFault::Reference, Query::Insert(_)) => {
                let has_new_columns = state.now.columns.len() > state.old.columns.len();
                has_real_rows
                    && state.old.keys.is_empty()
                    && has_new_columns
                    && new_constraint(state, rejection).is_some()
            }
            _ if query.real_rows().is_empty() || new_constraint(state, rejection).is_none() => false,
            _ => return None,
        })
    }

    /// The key that stops the delete used to cascade, or is of children that the running version does not know. A new
    /// key on old columns only enforces what an application that deletes its children first already does.
    fn delete_needs_more(&self) -> bool {
        // The newest row may merely have been given its first child.
        let had_children = !matches!(self.query, DerivedQuery::Delete(_));
        violated_foreign_key(self.schemas.now, self.rejection).is_some_and(|(child, key)| {
            self.schemas.before.relations.get(&child.name).is_none_or(|old| {
                (had_children && old.foreign_keys.iter().any(|it| it.columns == key.columns))
                    || key.columns.iter().any(|it| old.position(it).is_none())
            })
        })
    }

    fn default_has_no_parent(&self) -> bool {
        let TableState { old, now, samples, .. } = self.state;
        let takes_default = |name: &String| old.position(name).is_none_or(|at| samples.defaults_in_use.contains(&at));
        let violated = violated_foreign_key(self.schemas.now, self.rejection);
        violated.is_some_and(|(child, key)| child.name == now.name && key.columns.iter().all(takes_default))
    }

    /// The table has at most one row for each parent, and the parent's trigger has inserted it all along, so that a
    /// plain insert of the application's would be a duplicate. The parent's own inserts try the trigger.
    fn is_filled_by_parents_trigger(&self) -> bool {
        let (table, Schemas { before, now }) = (self.state.old, self.schemas);
        let inserts = |parent: &Relation, columns: &[&str]| {
            let mut operations = parent.triggers().flat_map(|it| operations_in(self.state.dialect, &it.code, "insert"));
            operations.any(|operation| {
                let Operation::Insert(insert) = operation else { return false };
                let is_given = |name: &&str| insert.columns.is_empty() || insert.columns.iter().any(|it| it.is(name));
                insert.table.matches(&table.name) && columns.iter().all(is_given)
            })
        };
        let is_one_to_one = |key: &&ForeignKey| table.keys.iter().any(|it| it.is_plain() && it.columns == key.columns);
        table.foreign_keys.iter().filter(is_one_to_one).any(|key| {
            let Some((old, new)) = before.relations.get(&key.parent).zip(now.relations.get(&key.parent)) else {
                return false;
            };
            inserts(old, &[]) && inserts(new, &left_out(self.state))
        })
    }

    /// The kind of break, and the columns, keys or constraints that it is about.
    pub fn kind_and_names(&self) -> (BreakKind, Vec<&str>) {
        let Self { query, rejection, state, .. } = *self;
        let old_columns = state.old.columns.iter().zip(state.is_retired).filter(|(_, is_retired)| !**is_retired);
        let gone: Vec<_> =
            old_columns.map(|(it, _)| it.name.as_str()).filter(|it| state.now.position(it).is_none()).collect();
        let (kind, names) = match (query, rejection.fault) {
            (DerivedQuery::Select, _) if !gone.is_empty() => (BreakKind::Gone, gone),
            (DerivedQuery::Upsert(key), _) if [NO_SUCH_KEY, DEFERRABLE_KEY].contains(&&*rejection.sqlstate) => {
                (BreakKind::KeyGone, vec![state.old.keys[*key].name.as_str()])
            }
            (DerivedQuery::FullTextSearch(index), _) => {
                (BreakKind::FullTextIndexGone, vec![state.old.full_text_indexes[*index].name.as_str()])
            }
            (DerivedQuery::InsertValue(column, _), _) => {
                (BreakKind::RemovedValue, vec![state.old.columns[*column].name.as_str()])
            }
            (_, QueryFault::Required) if left_out(state).is_empty() => {
                let required = state.now.columns.iter().filter(|it| !it.is_nullable).map(|it| it.name.as_str());
                let name = required.into_iter().find(|name| quotes(rejection, name));
                let is_nulled = state.now.has_triggers && name.is_some_and(|name| state.gives_a_value(query, name));
                (if is_nulled { BreakKind::NulledByTrigger } else { BreakKind::Required }, Vec::from_iter(name))
            }
            (_, QueryFault::Required) if self.is_filled_by_parents_trigger() => {
                return (BreakKind::OnlyTriggerInserts, left_out(state));
            }
            (_, QueryFault::Required) => return (BreakKind::Required, left_out(state)),
            (_, QueryFault::Reference) if query.action() == "deletes from" => (BreakKind::ForeignKey, Vec::new()),
            _ => (BreakKind::Rejected, new_constraint(state, rejection).into_iter().collect()),
        };
        let is_only_old = self.control == Control::PassesWithTodaysDates
            || (rejection.fault != QueryFault::Shape && query.is_on_an_old_row(state.samples));
        (if is_only_old { BreakKind::OldRowsOnly } else { kind }, names)
    }
}

/// MySQL writes `table.key`, and every table's primary key has the same name there. A partition's key has a name of its
/// own, which no table lists.
fn is_by_own_constraint(schema: &Schema, state: &TableState, rejection: &Rejection) -> bool {
    let lists_it = |table: &Relation| {
        let mut own = table.constraints.iter().filter(|name| *name != "PRIMARY");
        own.any(|name| quotes(rejection, name) || quotes(rejection, &format!("{}.{name}", table.name.table)))
    };
    lists_it(state.now) || (!state.now.partitions.is_empty() && !schema.relations.values().any(lists_it))
}

fn quotes(rejection: &Rejection, name: &str) -> bool {
    ['"', '\'', '`'].iter().any(|quote| rejection.full_message.contains(&format!("{quote}{name}{quote}")))
}

/// With its child table. Two tables may give their keys one name.
pub fn violated_foreign_key<'a>(schema: &'a Schema, rejection: &Rejection) -> Option<(&'a Relation, &'a ForeignKey)> {
    foreign_keys(schema)
        .filter(|(_, key)| quotes(rejection, &key.name))
        .min_by_key(|(child, _)| !quotes(rejection, &child.name.table))
}

/// A new column that has the place and the type of a required one that is gone.
fn is_renamed(state: &TableState, at: usize) -> bool {
    let (new, old) = (&state.now.columns[at], state.old.columns.get(at));
    old.is_some_and(|old| {
        old.is_required() && old.type_name == new.type_name && state.now.position(&old.name).is_none()
    })
}

fn new_required(state: &TableState) -> impl Iterator<Item = usize> {
    (0..state.now.columns.len())
        .filter(|at| state.now.columns[*at].is_required() && state.old.position(&state.now.columns[*at].name).is_none())
}

/// The new columns that an insert must name.
pub fn left_out<'a>(state: &TableState<'a>) -> Vec<&'a str> {
    new_required(state).filter(|at| !is_renamed(state, *at)).map(|at| state.now.columns[at].name.as_str()).collect()
}

/// The old name is what the running version misses, and that is told, or retired, by itself.
fn is_for_a_renamed_column(state: &TableState, rejection: &Rejection) -> bool {
    left_out(state).is_empty()
        && new_required(state).any(|at| rejection.full_message.contains(&state.now.columns[at].name))
}

fn new_constraint<'a>(state: &TableState<'a>, rejection: &Rejection) -> Option<&'a str> {
    let new = state.now.constraints.iter().filter(|name| !state.old.constraints.contains(name));
    new.filter(|name| rejection.full_message.contains(name.as_str())).max_by_key(|name| name.len()).map(String::as_str)
}
