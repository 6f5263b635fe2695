//! A table or a view, with the derived queries that worked on it before the migration.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::breaks::{Break, BreakKind};
use super::controls::{self, Control};
use super::derived_query::{DerivedQuery, TableState};
use super::discarded_writes::WriteEffects;
use super::failure_cause::{FailedQuery, Schemas, left_out};
use super::role_queries::RoleQueries;
use super::sample_rows::{self, SampleRows};
use super::trial::{Matters, Stage, Trial};
use super::{Scope, new_children, parents_and_children, swapped_columns};
use crate::engine::{DefaultKind, QueryFault, Rejection, Relation, RelationKind, invent};
use crate::sql::{Dialect, Row};

/// PostgreSQL takes no upsert on a deferrable key, nor on a table with rules.
const NO_UPSERT: [&str; 2] = ["55000", "0A000"];

#[derive(Clone, Serialize, Deserialize)]
pub struct CheckedTable {
    pub relation: Relation,
    pub samples: SampleRows,
    source: RowSource,
    /// It is a table, and the snapshot has rows in it.
    pub had_rows: bool,
    is_retired: Vec<bool>,
    /// These run as the gate's own user.
    queries: Vec<DerivedQuery>,
    write_effects: WriteEffects,
    as_roles: Vec<RoleQueries>,
    /// Those beyond the cap, of which only the catalog tells.
    untried_roles: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
enum RowSource {
    Real,
    MadeUp,
    /// A rollback would not undo a write, as in MyISAM.
    NonTransactional,
}

impl CheckedTable {
    pub async fn new(trial: &mut Trial, relation: &Relation, scope: &Scope<'_>) -> Result<Self> {
        let is_retired = |name: &str| scope.is_retired(&format!("{}.{name}", relation.name));
        let (is_a_table, is_in_focus) = (relation.kind == RelationKind::Table, scope.focus.is_on(relation));
        let estimate = scope.schema.storage.get(&relation.name).map_or(0, |storage| storage.rows);

        let mut samples = if is_a_table {
            sample_rows::choose(trial, relation, estimate, scope.focus).await?
        } else {
            SampleRows::default()
        };
        let had_rows = !samples.rows.is_empty();
        let source = match () {
            () if scope.schema.non_transactional.contains(&relation.name) => RowSource::NonTransactional,
            () if had_rows => RowSource::Real,
            () => RowSource::MadeUp,
        };
        if is_a_table && !had_rows {
            (samples.rows, samples.recent) = (vec![invent::row(relation)], 1);
        }
        let mut table = Self {
            is_retired: relation.columns.iter().map(|column| is_retired(&column.name)).collect(),
            relation: relation.clone(),
            samples,
            source,
            had_rows,
            queries: Vec::new(),
            write_effects: WriteEffects::default(),
            as_roles: Vec::new(),
            untried_roles: Vec::new(),
        };
        let mut candidates = table.candidates(is_in_focus);
        if is_a_table && source != RowSource::NonTransactional {
            candidates.extend(
                (0..relation.keys.len()).filter(|at| !is_retired(&relation.keys[*at].name)).map(DerivedQuery::Upsert),
            );
        }
        let indexes = relation.full_text_indexes.iter().enumerate().filter(|(_, index)| !is_retired(&index.name));
        candidates.extend(indexes.map(|(at, _)| DerivedQuery::FullTextSearch(at)));
        if is_in_focus && table.has_real_rows() {
            candidates.extend(parents_and_children::deletes(trial, &table, scope).await?);
        }
        table.keep_those_that_work(trial, candidates).await?;
        if is_in_focus && table.has_real_rows() {
            let state = table.state(trial.dialect, relation, false);
            table.write_effects = WriteEffects::read(trial, &state, &table.queries).await?;
        }
        if is_in_focus || scope.focus.may_change_rights() {
            let (roles, untried) = scope.roles_among(&relation.roles, scope.focus.points_at(relation), trial);
            table.untried_roles = untried;
            for role in roles {
                let state = table.state(trial.dialect, relation, true);
                let own = RoleQueries::derive(trial, role, &state, &table.queries, table.has_real_rows()).await?;
                table.as_roles.extend(own);
            }
        }
        Ok(table)
    }

    pub fn queries(&self) -> usize {
        self.queries.len() + self.as_roles.iter().map(|role| role.count()).sum::<usize>()
    }

    pub fn roles(&self) -> impl Iterator<Item = &String> {
        self.as_roles.iter().map(|it| &it.role)
    }

    pub fn can_be_written(&self) -> bool {
        self.relation.kind == RelationKind::Table && self.source != RowSource::NonTransactional
    }

    pub fn has_real_rows(&self) -> bool {
        self.source == RowSource::Real
    }

    pub fn state<'a>(&'a self, dialect: Dialect, now: &'a Relation, may_count: bool) -> TableState<'a> {
        TableState {
            dialect,
            old: &self.relation,
            now,
            samples: &self.samples,
            is_retired: &self.is_retired,
            may_count,
        }
    }

    fn candidates(&self, is_in_focus: bool) -> Vec<DerivedQuery> {
        use DerivedQuery as Query;
        let Self { relation, samples, .. } = self;
        let mut queries = match (relation.kind, self.source) {
            (RelationKind::Remote, _) => return Vec::new(),
            (RelationKind::MaterializedView | RelationKind::Sequence, _) => return vec![Query::Select],
            (RelationKind::View, _) | (_, RowSource::NonTransactional) => {
                return vec![Query::Select, Query::InsertNothing, Query::UpdateNothing, Query::DeleteNothing];
            }
            (_, RowSource::MadeUp) => vec![Query::Select, Query::Insert(0), Query::UpdateNothing, Query::DeleteNothing],
            (_, RowSource::Real) => {
                let rows = 0..if is_in_focus { samples.rows.len() } else { 1 };
                let mut queries = vec![Query::Select];
                queries.extend(rows.clone().map(Query::Insert));
                if relation.addresses().next().is_none() {
                    queries.push(Query::Touch { condition: "TRUE".into(), is_recent: true });
                } else {
                    queries.extend(rows.clone().map(|row| Query::Reinsert(vec![row])).chain(rows.map(Query::Update)));
                    if is_in_focus {
                        queries.extend((samples.recent > 1).then(|| Query::Reinsert(vec![0, 1])));
                        queries.extend((1..samples.recent).map(Query::UpdateTwice));
                        queries.extend([Query::Delete(String::new()), Query::InsertThenDelete]);
                    }
                }
                queries.push(Query::DeleteNothing);
                queries.extend(
                    (samples.clock.is_some() || !samples.defaults_in_use.is_empty()).then_some(Query::InsertToday),
                );
                queries
            }
        };
        queries.extend(
            relation.columns.iter().any(|it| it.fill == DefaultKind::Default).then_some(Query::InsertWithDefaults),
        );
        let filled = (0..relation.columns.len())
            .filter(|at| is_in_focus && relation.has_triggers && relation.columns[*at].is_required());
        queries.extend(filled.map(Query::InsertWithout));
        queries
    }

    async fn keep_those_that_work(&mut self, trial: &mut Trial, candidates: Vec<DerivedQuery>) -> Result<()> {
        use DerivedQuery as Query;
        let (mut kept, mut refused) = (Vec::new(), Vec::<(&str, Rejection)>::new());
        let none_retired = vec![false; self.is_retired.len()];
        let state = TableState { is_retired: &none_retired, ..self.state(trial.dialect, &self.relation, false) };
        for query in candidates {
            let is_slow =
                refused.iter().any(|(action, it)| *action == query.action() && it.fault == QueryFault::Transient);
            let Some(script) = state.script(&query, trial).filter(|_| !is_slow) else { continue };
            match trial.attempt(&script.sql).await? {
                Ok(rows) if matches!(query, Query::Upsert(_)) && has_inserted(&rows) => {}
                Ok(_) => kept.push(query),
                // The names were found, and a missing column is noticed before the values are.
                Err(rejection)
                    if matches!(query, Query::Insert(0) | Query::InsertWithDefaults)
                        && self.is_by_a_key(&rejection) =>
                {
                    kept.push(query)
                }
                Err(rejection) if matches!(query, Query::Upsert(_)) && NO_UPSERT.contains(&&*rejection.sqlstate) => {}
                // Many views take no write.
                Err(_) if self.relation.kind == RelationKind::View && query != Query::Select => {}
                Err(rejection) => {
                    trial.unless_for_values(Matters::IfNarrowed, &fails_before(query.action()), &rejection);
                    refused.push((query.action(), rejection));
                }
            }
        }
        for blank in [Query::Select, Query::InsertNothing, Query::UpdateNothing, Query::DeleteNothing] {
            let action = blank.action();
            let Some((_, rejection)) = refused.iter().find(|(own, _)| *own == action) else { continue };
            if kept.iter().all(|query| query.action() != action) {
                // A table may well be append-only, but a table with rows takes inserts.
                let matters =
                    if blank == Query::InsertNothing && self.had_rows { Matters::IfNarrowed } else { Matters::Never };
                trial.refused(matters, &fails_before(action), rejection);
                if let Some(script) = state.script(&blank, trial)
                    && trial.attempt(&script.sql).await?.is_ok()
                {
                    kept.push(blank);
                }
            }
        }
        match (self.relation.kind, self.source) {
            (RelationKind::Remote, _) => {
                trial.not_tried(Matters::IfNarrowed, "a query on it would reach another server")
            }
            // The finding `empty-table` says so.
            (RelationKind::Table, RowSource::MadeUp) => {
                trial.not_tried(Matters::Never, "it has no row to model writes on, so its constraints were not tried")
            }
            (RelationKind::Table, RowSource::NonTransactional) => trial.not_tried(
                Matters::IfNarrowed,
                "a write to it cannot be rolled back, so its constraints were not tried",
            ),
            _ => {}
        }
        self.queries = kept;
        Ok(())
    }

    fn is_by_a_key(&self, rejection: &Rejection) -> bool {
        matches!(rejection.fault, QueryFault::Duplicate | QueryFault::Reference)
            || (self.source == RowSource::MadeUp && rejection.fault.lies_in_values())
    }

    pub async fn try_again(&self, trial: &mut Trial, schemas: Schemas<'_>) -> Result<Vec<Break>> {
        let (mut breaks, name, now) = (Vec::new(), &self.relation.name, schemas.now.successor_of(&self.relation));
        let is_last = trial.stage == Stage::Last;
        let state = self.state(trial.dialect, now.unwrap_or(&self.relation), is_last);
        if state.now.kind == RelationKind::Remote {
            if !self.queries.is_empty() {
                trial.not_tried(Matters::Always, "a query on it would now reach another server");
            }
            return Ok(breaks);
        }
        let can_reinsert = self.queries.iter().any(|query| matches!(query, DerivedQuery::Reinsert(_)));
        let (mut slow, mut copy_is_taken) = (Vec::new(), false);
        let for_new_rules = if is_last { self.queries_for_new_rules(&state) } else { Vec::new() };
        for query in self.queries.iter().chain(&for_new_rules) {
            let Some(script) = state.script(query, trial).filter(|_| !slow.contains(&query.action())) else {
                continue;
            };
            let rejection = match (trial.attempt(&script.sql).await?, query) {
                (Ok(rows), DerivedQuery::Upsert(key)) if has_inserted(&rows) => {
                    let (key, error) = (&self.relation.keys[*key].name, "the row is now inserted a second time");
                    let found = Break::new(BreakKind::KeyGone, query.action(), name, &[key], error);
                    add_once(&mut breaks, Break { query: script.shown, ..found });
                    continue;
                }
                (Ok(_), _) => {
                    copy_is_taken |= *query == DerivedQuery::Insert(0);
                    continue;
                }
                (Err(rejection), _) => rejection,
            };
            let control = match now.filter(|_| self.has_real_rows()) {
                Some(_) => controls::run(trial, &state, query, &rejection).await?,
                None => Control::Inconclusive,
            };
            let failed = FailedQuery {
                query,
                rejection: &rejection,
                state: &state,
                schemas,
                has_real_rows: self.has_real_rows(),
                can_reinsert,
                copy_is_taken,
                control,
            };
            let show_values = trial.show_values;
            let broken = |kind, names: &[&str]| {
                Break::new(kind, query.action(), name, names, "").rejected(script.shown, &rejection, show_values)
            };
            if rejection.fault == QueryFault::Transient {
                slow.push(query.action());
            } else if now.is_none() {
                let is_there = schemas.now.relations.contains_key(name);
                return Ok(vec![broken(if is_there { BreakKind::OffSearchPath } else { BreakKind::Gone }, &[])]);
            } else if failed.is_the_migrations_doing(trial).await? {
                let (kind, names) = failed.kind_and_names();
                let found = broken(kind, &names);
                match query {
                    // The value is from the schema, not from a row.
                    DerivedQuery::InsertValue(_, value) => breaks.push(Break { error: format!("'{value}'"), ..found }),
                    _ => add_once(&mut breaks, found),
                }
            }
        }
        if breaks.iter().all(|it| it.kind.is_only_a_risk()) {
            // It sends those writes again.
            if state.now.kind == RelationKind::Table && slow.is_empty() {
                breaks.extend(self.write_effects.try_again(trial, &state).await?);
            }
            if is_last && self.has_real_rows() {
                breaks.extend(swapped_columns::of(trial, &state).await?);
                breaks.extend(new_children::blocked_deletes(trial, &state, schemas).await?);
            }
            for role in &self.as_roles {
                breaks.extend(role.try_again(trial, &state).await?);
            }
            let without_rights = self.untried_roles.iter().filter(|role| !state.now.roles.contains(role));
            breaks.extend(without_rights.map(|role| {
                Break::new(BreakKind::Denied, "queries on", name, &[], "it has no privilege left").for_role(role)
            }));
        }
        Ok(breaks)
    }

    fn queries_for_new_rules(&self, state: &TableState) -> Vec<DerivedQuery> {
        if self.relation.kind != RelationKind::Table {
            return Vec::new();
        }
        // It is expected to fail, and so to leave nothing. No other insert may be left to show a new required column.
        let has_insert = self.queries.contains(&DerivedQuery::Insert(0));
        let mut queries =
            Vec::from_iter((!has_insert && !left_out(state).is_empty()).then_some(DerivedQuery::Insert(0)));
        if self.source == RowSource::NonTransactional {
            return queries;
        }
        let updates =
            self.queries.iter().any(|query| matches!(query, DerivedQuery::Update(_) | DerivedQuery::Touch { .. }));
        for check in
            state.now.unproven_checks.iter().filter(|it| updates && !self.relation.unproven_checks.contains(it))
        {
            queries.extend(
                [true, false].map(|is_recent| DerivedQuery::Touch { condition: format!("NOT ({check})"), is_recent }),
            );
        }
        for (at, old) in self.relation.columns.iter().enumerate().filter(|(at, _)| !self.is_retired[*at]) {
            let now = state.now.column(&old.name).map_or(&old.labels, |column| &column.labels);
            let unlisted = old.labels.iter().filter(|label| !now.contains(label));
            queries.extend(unlisted.map(|label| DerivedQuery::InsertValue(at, label.clone())));
        }
        queries
    }
}

/// Keeps one break for each kind and set of objects.
fn add_once(breaks: &mut Vec<Break>, found: Break) {
    if breaks.iter().all(|other| (other.kind, &other.objects) != (found.kind, &found.objects)) {
        breaks.push(found);
    }
}

fn fails_before(action: &str) -> String {
    format!("{action} it fail before the migration too")
}

fn has_inserted(upsert: &[Row]) -> bool {
    upsert.last().and_then(|row| row.first()?.text()) == Some("1")
}

/// `tables` are in the order of their names.
pub fn table_named<'a>(tables: &'a [CheckedTable], name: &crate::model::TableName) -> Option<&'a CheckedTable> {
    tables.binary_search_by(|table| table.relation.name.cmp(name)).ok().map(|at| &tables[at])
}
