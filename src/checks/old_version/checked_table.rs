//! A table or a view, with the derived queries that worked on it before the migration.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::breaks::{Break, BreakKind, TryResult};
use super::derived_query::{DerivedQuery, TableState};
use super::discarded_writes::WriteEffects;
use super::failure_cause::{FailedQuery, Schemas, left_out};
use super::role_queries::RoleQueries;
use super::sample_rows::{self, SampleRows};
use super::{CheckPass, Scope, parents_and_children, swapped_columns};
use crate::engine::{CheckSession, DefaultKind, QueryFault, Rejection, Relation, RelationKind, invent};
use crate::sql::{Dialect, Row};

const MOST_VALUES_TRIED: usize = 50;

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
    /// What could not be tried, and why.
    pub gaps: Vec<String>,
    /// A query ran out of time, which it may not on another day.
    pub has_timed_out: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
enum RowSource {
    Real,
    MadeUp,
    /// A rollback would not undo a write, as in MyISAM.
    NonTransactional,
}

impl CheckedTable {
    pub async fn new(session: &mut dyn CheckSession, relation: &Relation, scope: &Scope<'_>) -> Result<Self> {
        let is_retired = |name: &str| scope.is_retired(&format!("{}.{name}", relation.name));
        let (is_a_table, is_in_focus) = (relation.kind == RelationKind::Table, scope.focus.is_on(relation));
        let estimate = scope.schema.storage.get(&relation.name).map_or(0, |storage| storage.rows);
        let mut samples = if is_a_table {
            sample_rows::choose(session, relation, estimate, scope.focus).await?
        } else {
            SampleRows::default()
        };
        let had_rows = !samples.rows.is_empty();
        let source = match () {
            () if scope.non_transactional.contains(&relation.name) => RowSource::NonTransactional,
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
            gaps: Vec::new(),
            has_timed_out: false,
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
            candidates.extend(parents_and_children::deletes(session, &table, scope).await?);
        }
        table.keep_those_that_work(session, candidates).await?;
        if is_in_focus && table.has_real_rows() {
            let state = table.state(session.dialect(), relation, false);
            table.write_effects = WriteEffects::read(session, &state, &table.queries).await?;
        }
        if is_in_focus || scope.focus.may_change_rights() {
            for role in scope.roles_among(&relation.roles, &mut table.gaps) {
                let state = table.state(session.dialect(), relation, true);
                let own = RoleQueries::derive(session, role, &state, &table.queries, table.has_real_rows()).await?;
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

    async fn keep_those_that_work(
        &mut self,
        session: &mut dyn CheckSession,
        candidates: Vec<DerivedQuery>,
    ) -> Result<()> {
        use DerivedQuery as Query;
        let (mut kept, mut refused, mut gaps) = (Vec::new(), Vec::<(&str, Rejection)>::new(), Vec::new());
        let none_retired = vec![false; self.is_retired.len()];
        let state = TableState { is_retired: &none_retired, ..self.state(session.dialect(), &self.relation, false) };
        for query in candidates {
            let is_slow =
                refused.iter().any(|(action, it)| *action == query.action() && it.fault == QueryFault::Transient);
            let Some(script) = state.script(&query, session).filter(|_| !is_slow) else { continue };
            match session.try_rolled_back(&script.sql).await? {
                Ok(rows) if matches!(query, Query::Upsert(_)) && has_inserted(&rows) => {}
                Ok(_) => kept.push(query),
                // The names were found, and a missing column is noticed before the values are.
                Err(rejection)
                    if matches!(query, Query::Insert(0) | Query::InsertWithDefaults)
                        && self.is_by_a_key(&rejection) =>
                {
                    kept.push(query)
                }
                Err(rejection) => refused.push((query.action(), rejection)),
            }
        }
        for blank in [Query::Select, Query::InsertNothing, Query::UpdateNothing, Query::DeleteNothing] {
            let action = blank.action();
            let Some((_, rejection)) = refused.iter().find(|(own, _)| *own == action) else { continue };
            let is_read_only = self.relation.kind == RelationKind::View && blank != Query::Select;
            if !is_read_only && kept.iter().all(|query| query.action() != action) {
                gaps.push(format!("{action} it fail before the migration too: {rejection}"));
                if let Some(script) = state.script(&blank, session)
                    && session.try_rolled_back(&script.sql).await?.is_ok()
                {
                    kept.push(blank);
                }
            }
        }
        gaps.extend(match (self.relation.kind, self.source) {
            (RelationKind::Remote, _) => Some("a query on it would reach another server".into()),
            (RelationKind::Table, RowSource::MadeUp) => {
                Some("it has no row to model writes on, so its constraints were not tried".into())
            }
            (RelationKind::Table, RowSource::NonTransactional) => {
                Some("a write to it cannot be rolled back, so its constraints were not tried".into())
            }
            _ => self.samples.is_cut_short.then(|| "the search for its extreme values ran out of time".into()),
        });
        self.has_timed_out =
            self.samples.is_cut_short || refused.iter().any(|(_, it)| it.fault == QueryFault::Transient);
        (self.queries, self.gaps) = (kept, gaps);
        Ok(())
    }

    fn is_by_a_key(&self, rejection: &Rejection) -> bool {
        matches!(rejection.fault, QueryFault::Duplicate | QueryFault::Reference)
            || (self.source == RowSource::MadeUp && rejection.fault.lies_in_values())
    }

    pub async fn try_again(
        &self,
        session: &mut dyn CheckSession,
        schemas: Schemas<'_>,
        pass: CheckPass,
    ) -> Result<TryResult> {
        let (mut result, name, now) =
            (TryResult::default(), &self.relation.name, schemas.now.successor_of(&self.relation));
        let state = self.state(session.dialect(), now.unwrap_or(&self.relation), pass.is_last);
        if state.now.kind == RelationKind::Remote {
            result
                .gaps
                .extend((!self.queries.is_empty()).then(|| "a query on it would now reach another server".into()));
            return Ok(result);
        }
        let can_reinsert = self.queries.iter().any(|query| matches!(query, DerivedQuery::Reinsert(_)));
        let (mut slow, mut copy_is_taken) = (Vec::new(), false);
        for query in self.queries.iter().chain(&self.queries_for_new_rules(&state, pass)) {
            let Some(script) = state.script(query, session).filter(|_| !slow.contains(&query.action())) else {
                continue;
            };
            let rejection = match (session.try_rolled_back(&script.sql).await?, query) {
                (Ok(rows), DerivedQuery::Upsert(key)) if has_inserted(&rows) => {
                    let (key, error) = (&self.relation.keys[*key].name, "the row is now inserted a second time");
                    result.add(Break {
                        query: script.shown,
                        ..Break::new(BreakKind::KeyGone, query.action(), name, &[key], error)
                    });
                    continue;
                }
                (Ok(_), _) => {
                    copy_is_taken |= *query == DerivedQuery::Insert(0);
                    continue;
                }
                (Err(rejection), _) => rejection,
            };
            let failed = FailedQuery {
                query,
                rejection: &rejection,
                state: &state,
                schemas,
                has_real_rows: self.has_real_rows(),
                can_reinsert,
                copy_is_taken,
            };
            if rejection.fault == QueryFault::Transient {
                result.gaps.push(format!("{} it did not finish after the migration: {rejection}", query.action()));
                slow.push(query.action());
            } else if now.is_none() {
                let kind =
                    if schemas.now.relations.contains_key(name) { BreakKind::OffSearchPath } else { BreakKind::Gone };
                result.add(Break::new(kind, query.action(), name, &[], "").rejected(
                    script.shown,
                    &rejection,
                    pass.show_values,
                ));
                return Ok(result);
            } else if failed.is_the_migrations_doing(session).await? {
                let (kind, names) = failed.kind_and_names();
                let found = Break::new(kind, query.action(), name, &names, "").rejected(
                    script.shown,
                    &rejection,
                    pass.show_values,
                );
                match query {
                    // The value is from the schema, not from a row.
                    DerivedQuery::InsertValue(_, value) => {
                        result.breaks.push(Break { error: format!("'{value}'"), ..found })
                    }
                    _ => result.add(found),
                }
            }
        }
        if result.breaks.iter().all(|it| it.kind.is_only_a_risk()) {
            if state.now.kind == RelationKind::Table {
                result.breaks.extend(self.write_effects.try_again(session, &state).await?);
            }
            if pass.is_last && self.has_real_rows() {
                result.breaks.extend(swapped_columns::of(session, &state).await?);
            }
            for role in &self.as_roles {
                result.breaks.extend(role.try_again(session, &state, pass).await?);
            }
        }
        Ok(result)
    }

    fn queries_for_new_rules(&self, state: &TableState, pass: CheckPass) -> Vec<DerivedQuery> {
        if !pass.is_last || self.relation.kind != RelationKind::Table {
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
            let unlisted = old.labels.iter().filter(|label| !now.contains(label)).take(MOST_VALUES_TRIED);
            queries.extend(unlisted.map(|label| DerivedQuery::InsertValue(at, label.clone())));
        }
        queries
    }
}

fn has_inserted(upsert: &[Row]) -> bool {
    upsert.last().and_then(|row| row.first()?.text()) == Some("1")
}

/// `tables` are in the order of their names.
pub fn table_named<'a>(tables: &'a [CheckedTable], name: &crate::model::TableName) -> Option<&'a CheckedTable> {
    tables.binary_search_by(|table| table.relation.name.cmp(name)).ok().map(|at| &tables[at])
}
