//! A few of a table's queries, run with the rights of one of the snapshot's roles.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::breaks::{Break, BreakKind};
use super::derived_query::{DerivedQuery, TableState};
use super::trial::{Matters, Trial};
use crate::engine::{ErrorKind, QueryFault, Rejection, Relation, RelationKind};
use crate::model::Family;

#[derive(Clone, Serialize, Deserialize)]
pub struct RoleQueries {
    pub role: String,
    /// The table, by the name that this role's search path needs.
    relation: Relation,
    queries: Vec<DerivedQuery>,
    /// The writes that row security turned into nothing before the migration too.
    filtered_before: Vec<DerivedQuery>,
}

fn needs_rights_of_its_own(query: &&DerivedQuery) -> bool {
    use DerivedQuery as Query;
    match query {
        Query::Select | Query::InsertNothing | Query::UpdateNothing | Query::DeleteNothing => true,
        Query::Insert(0) | Query::InsertWithDefaults | Query::Update(0) | Query::UpdateTwice(1) => true,
        Query::Delete(children) => children.is_empty(),
        _ => false,
    }
}

impl RoleQueries {
    /// Keeps those of the `working` queries that the role may run, if any. Inserts take the next id here, since that
    /// needs a privilege too; the caller puts the counters back.
    pub async fn derive(
        trial: &mut Trial,
        role: &str,
        state: &TableState<'_>,
        working: &[DerivedQuery],
        has_rows: bool,
    ) -> Result<Option<Self>> {
        let any_row = has_rows.then_some(DerivedQuery::SelectAnyRow);
        let mut candidates: Vec<_> = working.iter().filter(needs_rights_of_its_own).cloned().chain(any_row).collect();
        for at in (0..state.old.columns.len()).filter(|_| state.old.has_column_grants) {
            let on_column = [DerivedQuery::SelectColumn, DerivedQuery::InsertColumn, DerivedQuery::UpdateColumn];
            candidates.extend(on_column.map(|query| query(at)));
        }
        let ways_to_name_it: &[bool] = if state.old.is_on_search_path { &[true, false] } else { &[false] };
        for &is_on_search_path in ways_to_name_it {
            let (relation, mut queries) = (Relation { is_on_search_path, ..state.old.clone() }, Vec::new());
            let mut unexplained = None;
            for query in &candidates {
                let Some(script) = (TableState { old: &relation, ..*state }).script(query, trial) else { continue };
                let works = match trial.attempt_as(role, &script.sql).await? {
                    Ok(rows) => *query != DerivedQuery::SelectAnyRow || !rows.is_empty(),
                    // Privileges are checked before the values are.
                    Err(rejection) if rejection.fault.lies_in_values() => true,
                    Err(rejection) => {
                        unexplained = unexplained.or(Some(rejection).filter(|it| it.cause != ErrorKind::Denied));
                        false
                    }
                };
                queries.extend(works.then(|| query.clone()));
            }
            if let Some(rejection) = unexplained.filter(|_| !queries.is_empty() || !is_on_search_path) {
                let what = format!("queries as role {role} fail before the migration too");
                trial.unless_for_values(Matters::IfRightsChange, &what, &rejection);
            }
            if !queries.is_empty() {
                let own = Self { role: role.to_owned(), relation, queries, filtered_before: Vec::new() };
                let filtered_before = own.filtered_writes(trial, state).await?;
                return Ok(Some(Self { filtered_before, ..own }));
            }
        }
        if state.old.roles.iter().any(|it| it == role) && !candidates.is_empty() {
            trial.not_tried(
                Matters::IfRightsChange,
                format!("no query works as role {role} before the migration either"),
            );
        }
        Ok(None)
    }

    fn not_tried(&self) -> String {
        format!("a query as role {} gave no answer", self.role)
    }

    pub fn count(&self) -> usize {
        self.queries.len()
    }

    /// The gate's own user has just run the same queries, so what fails here does so for the role's rights.
    pub async fn try_again(&self, trial: &mut Trial, state: &TableState<'_>) -> Result<Option<Break>> {
        let state = TableState { old: &self.relation, ..*state };
        for query in &self.queries {
            let Some(script) = state.script(query, trial) else { continue };
            let hidden = "row security hides every row";
            let found =
                Break::new(BreakKind::Denied, query.action(), &self.relation.name, &[], hidden).for_role(&self.role);
            match trial.attempt_as(&self.role, &script.sql).await? {
                Ok(rows) if *query == DerivedQuery::SelectAnyRow && rows.is_empty() => {
                    let has_rows = trial.read(Matters::Always, &self.not_tried(), &script.sql).await?;
                    if has_rows.is_some_and(|rows| !rows.is_empty()) {
                        return Ok(Some(Break { query: script.shown, ..found }));
                    }
                }
                Err(rejection) if is_for_rights(&rejection) => {
                    return Ok(Some(found.rejected(script.shown, &rejection, trial.show_values)));
                }
                Err(rejection) => trial.unless_for_values(Matters::Always, &self.not_tried(), &rejection),
                Ok(_) => {}
            }
        }
        let filtered = self.filtered_writes(trial, &state).await?;
        Ok(filtered.iter().find(|query| !self.filtered_before.contains(query)).map(|query| {
            let error = "row security leaves out a row that the role can read, with no error";
            let found = Break::new(BreakKind::Denied, query.action(), &self.relation.name, &[], error);
            let query = state.script(query, trial).map(|script| script.shown).unwrap_or_default();
            Break { query, ..found.for_role(&self.role) }
        }))
    }

    /// Where no policy lets the role update or delete a row, the server changes none and raises no error.
    async fn filtered_writes(&self, trial: &mut Trial, state: &TableState<'_>) -> Result<Vec<DerivedQuery>> {
        let (state, mut filtered) = (TableState { old: &self.relation, ..*state }, Vec::new());
        let may_have_policies = state.dialect.family() == Family::Postgres && state.now.kind == RelationKind::Table;
        let Some(address) = state.address(0).filter(|_| may_have_policies) else { return Ok(filtered) };
        let (find, table) = (state.queries().find(&[address[0].0], &address), state.dialect.table(&state.now.name));
        let table = state.dialect.text(&table);
        let read_under_policies =
            format!("SELECT 1 FROM ({find}) AS own WHERE pg_catalog.row_security_active({table})");
        if self.gives_a_row(trial, &read_under_policies).await? != Some(true) {
            return Ok(filtered);
        }
        for query in self.queries.iter().filter(|it| matches!(it, DerivedQuery::Update(_) | DerivedQuery::Delete(_))) {
            let Some(script) = state.script(query, trial) else { continue };
            let write = format!("{} RETURNING 1", script.sql);
            if self.gives_a_row(trial, &write).await? == Some(false)
                && trial
                    .write(Matters::IfRightsChange, &self.not_tried(), &write)
                    .await?
                    .is_some_and(|rows| !rows.is_empty())
            {
                filtered.push(query.clone());
            }
        }
        Ok(filtered)
    }

    async fn gives_a_row(&self, trial: &mut Trial, sql: &str) -> Result<Option<bool>> {
        let outcome = trial.attempt_as(&self.role, sql).await?;
        // The role may be allowed to write and not to read.
        if let Some(rejection) = outcome.as_ref().err().filter(|it| it.cause != ErrorKind::Denied) {
            trial.unless_for_values(Matters::IfRightsChange, &self.not_tried(), rejection);
        }
        Ok(outcome.ok().map(|rows| !rows.is_empty()))
    }
}

/// A missing privilege, a policy, a search path that no longer finds the table, or the role itself being gone.
pub fn is_for_rights(rejection: &Rejection) -> bool {
    rejection.fault == QueryFault::Shape || (rejection.sqlstate == "22023" && rejection.unredacted.starts_with("role "))
}
