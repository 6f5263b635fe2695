//! A table of the schema, with what its generated rows must satisfy. A partitioned table is one table.

use std::ops::Deref;

use anyhow::Result;

use super::expression::{column_names, in_brackets, operands};
use super::value_type::{Kind, Type};
use crate::engine::{self, Client, Column, Extent, ForeignKey, Relation, Schema};
use crate::model::{Family, TableName};
use crate::sql::operation::{Alteration, ColumnOption, Constraint, ConstraintKind, Name};
use crate::sql::{Dialect, Operation};

#[derive(Clone, Debug)]
pub struct Table {
    relation: Relation,
    dialect: Dialect,
    /// For each column.
    pub types: Vec<Type>,
    /// Its domains' too.
    pub checks: Vec<Check>,
    /// What its indexes compute, which must not fail on a row.
    pub index_expressions: Vec<Check>,
    pub unique_keys: Vec<Key>,
    /// The partitions that hold rows.
    pub leaves: Vec<Partition>,
}

impl Deref for Table {
    type Target = Relation;

    fn deref(&self) -> &Relation {
        &self.relation
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Check {
    /// For people: `the check orders_total_check`.
    pub title: String,
    pub sql: String,
}

/// An exclusion constraint counts as one.
#[derive(Clone, Debug)]
pub struct Key {
    pub name: String,
    /// The positions of those that it lists, or that its expressions name.
    pub columns: Vec<usize>,
    pub predicate: Option<String>,
    pub nulls_are_equal: bool,
}

#[derive(Clone, Debug)]
pub struct Partition {
    pub name: TableName,
    /// What its rows must satisfy. A hash is left to the server.
    pub conditions: Vec<Check>,
    pub is_default: bool,
}

pub async fn read_schema(session: &mut dyn Client) -> Result<Schema> {
    Schema::read(session, Extent { details: true, ..Extent::default() }).await
}

/// In the order of their names.
pub fn all_of(mut schema: Schema, dialect: Dialect) -> Vec<Table> {
    let relations = std::mem::take(&mut schema.relations).into_values();
    let tables = relations.filter(|it| it.is_table() || it.details.is_partitioned);
    tables.map(|relation| Table::new(dialect, relation, &schema)).collect()
}

/// The table of a `CREATE INDEX` or of an `ALTER TABLE` that only adds constraints, and what it adds.
pub fn added_by(operation: &Operation) -> Option<(TableName, Vec<Constraint>)> {
    let added = |change: &Alteration| if let Alteration::AddConstraint(it) = change { Some(it.clone()) } else { None };
    let constraints = match operation {
        Operation::CreateIndex(index) => vec![index.as_constraint()],
        Operation::AlterTable(_) => operation.table_changes().map(added).collect::<Option<_>>()?,
        _ => return None,
    };
    Some((table_name(operation.table()?, ""), constraints))
}

pub fn table_name(name: &Name, usual_schema: &str) -> TableName {
    TableName { schema: name.schema.clone().unwrap_or_else(|| usual_schema.into()), table: name.name.clone() }
}

/// A generated column's.
pub fn expression_of(column: &Column) -> Option<&str> {
    // The ends of a system-versioned row's period have none.
    column.is_generated.then(|| column.details.expression.as_deref().unwrap_or("NULL"))
}

impl Table {
    fn new(dialect: Dialect, mut relation: Relation, schema: &Schema) -> Self {
        // A twin's foreign keys come with its indexes, after the rows.
        relation.foreign_keys.clear();
        let types = relation.columns.iter().map(|column| Type::of(dialect.family(), column, schema)).collect();
        let (checks, index_expressions, unique_keys, leaves) = Default::default();
        let mut table = Self { relation, dialect, types, checks, index_expressions, unique_keys, leaves };
        match dialect.family() {
            Family::Postgres => table.take_postgres_rules(schema),
            Family::Mysql => table.take_mysql_rules(),
        }
        table
    }

    /// Its own name, and on PostgreSQL those of its partitions, which are tables too.
    pub fn names(&self) -> impl Iterator<Item = &TableName> {
        [&self.name].into_iter().chain(&self.partitions)
    }

    /// For a `FROM`. Tables that inherit from it have rows of their own.
    pub fn own_rows(&self) -> String {
        match self.dialect.family() {
            Family::Postgres if !self.details.is_partitioned => format!("ONLY {}", self.dialect.table(&self.name)),
            Family::Postgres | Family::Mysql => self.dialect.table(&self.name),
        }
    }

    /// The positions of the columns that an expression names, each once.
    pub fn columns_in(&self, sql: &str) -> Vec<usize> {
        let mut seen = std::collections::HashSet::new();
        let names = column_names(self.dialect, sql);
        names.iter().filter_map(|name| self.position(name)).filter(|at| seen.insert(*at)).collect()
    }

    /// One that the catalog cannot tell, since it is only built once the rows are there.
    pub fn add(&mut self, constraint: &Constraint) {
        let name = constraint.name.as_ref().map_or("PRIMARY", |name| &name.name).to_owned();
        // MySQL writes a column's prefix like a call, with the column in backticks.
        let computed =
            constraint.parts.iter().map(|part| &part.text).filter(|sql| sql.contains('(') && !sql.starts_with('`'));
        self.index_expressions
            .extend(computed.map(|sql| Check { title: format!("the index {name}"), sql: sql.clone() }));
        match &constraint.kind {
            // PostgreSQL tests the rows that come after a check that is NOT VALID.
            ConstraintKind::Check(check) if !constraint.is_not_valid || self.dialect.family() == Family::Postgres => {
                self.checks.push(Check { title: format!("the check {name}"), sql: check.text.clone() });
            }
            ConstraintKind::PrimaryKey | ConstraintKind::Unique | ConstraintKind::Exclusion => {
                let parts: Vec<_> = constraint.parts.iter().map(|part| part.text.as_str()).collect();
                let columns = self.columns_in(&parts.join(", "));
                let predicate = constraint.condition.as_ref().map(|condition| condition.text.clone());
                if self.unique_keys.iter().all(|other| (&other.columns, &other.predicate) != (&columns, &predicate)) {
                    self.unique_keys.push(Key {
                        name,
                        columns,
                        predicate,
                        nulls_are_equal: constraint.nulls_are_equal,
                    });
                }
            }
            ConstraintKind::ForeignKey { parent } if constraint.columns.len() == constraint.parent_columns.len() => {
                let names = |columns: &[Name]| columns.iter().map(|it| it.name.clone()).collect();
                let (columns, parent_columns) = (names(&constraint.columns), names(&constraint.parent_columns));
                let parent = table_name(parent, &self.name.schema);
                self.relation.foreign_keys.push(ForeignKey {
                    name,
                    columns,
                    parent,
                    parent_columns,
                    ..Default::default()
                });
            }
            _ => {}
        }
    }

    fn take_postgres_rules(&mut self, schema: &Schema) {
        self.checks = own_checks(&self.relation, true);
        for column in &mut self.relation.columns {
            let inner = |domain: &&engine::DataType| schema.types.get(&domain.inner);
            let types = std::iter::successors(schema.types.get(&column.details.type_id), inner);
            for domain in types.take_while(|it| it.class == 'd') {
                column.is_nullable &= !domain.is_required;
                self.checks.extend(domain.checks.iter().map(|[name, sql]| Check {
                    title: format!("the check {name}"),
                    sql: on_column(self.dialect, sql, &column.name),
                }));
            }
        }
        let partitions = self.relation.partitions.iter().filter_map(|name| schema.partitions.get(name));
        for partition in partitions.filter(|it| !it.heaps.is_empty() && !it.details.is_partitioned) {
            let (name, details) = (partition.name.clone(), &partition.details);
            let mut bounds = operands(self.dialect, details.partition_condition.as_deref().unwrap_or_default(), "and");
            bounds.retain(|sql| !sql.is_empty() && !sql.contains("satisfies_hash_partition("));
            let mut conditions = own_checks(partition, false);
            conditions.extend(bounds.into_iter().map(|sql| Check { title: format!("the bounds of {name}"), sql }));
            let is_default = details.partition_bound.as_deref() == Some("DEFAULT");
            self.leaves.push(Partition { name, conditions, is_default });
        }
    }

    /// Expressions come from `SHOW CREATE TABLE`, since MySQL's information schema escapes their quotes once too often.
    fn take_mysql_rules(&mut self) {
        let mut below = None;
        for partition in &self.relation.details.partitions {
            let (expression, bound) = (&partition.expression, &partition.bound);
            let is_default = bound.contains("MAXVALUE") || bound == "DEFAULT";
            let is_list = partition.method.starts_with("LIST");
            let from = below.filter(|_| !is_list).map(|from| format!("({expression}) >= ({from})"));
            below = Some(bound).filter(|_| !is_default);
            let to = below.map(|bound| format!("({expression}) {} ({bound})", if is_list { "IN" } else { "<" }));
            let title = format!("the bounds of the partition {}", partition.name);
            let conditions = from.into_iter().chain(to).map(|sql| Check { title: title.clone(), sql }).collect();
            let name = TableName { schema: self.relation.name.schema.clone(), table: partition.name.clone() };
            self.leaves.push(Partition { name, conditions, is_default });
        }
        let Operation::CreateTable(created) = self.dialect.parse(&self.details.definition).operation else { return };
        for definition in &created.columns {
            let Some(at) = self.position(&definition.name.name) else { continue };
            for option in &definition.options {
                match &option.kind {
                    ColumnOption::Generated { .. } => {
                        let column = &mut self.relation.columns[at];
                        (column.is_generated, column.details.expression) =
                            (true, in_brackets(self.dialect, &option.text));
                    }
                    ColumnOption::Constraint(Constraint { kind: ConstraintKind::Check(check), .. }) => {
                        let title = format!("the check on {}", definition.name.name);
                        self.checks.push(Check { title, sql: check.text.clone() });
                    }
                    _ => {
                        if let Some(system) = option.text.strip_prefix("SRID ")
                            && let Kind::Formula { sql, .. } = &mut self.types[at].kind
                        {
                            *sql = sql.replace("'), 0)", &format!("'), {system})"));
                        }
                    }
                }
            }
        }
        created.constraints.iter().for_each(|constraint| self.add(constraint));
    }
}

fn own_checks(relation: &Relation, with_inherited: bool) -> Vec<Check> {
    let mut checks: Vec<_> =
        relation.details.constraints.iter().filter(|it| with_inherited || !it.is_inherited).collect();
    checks.sort_by_key(|check| &check.name);
    let check =
        |it: &engine::Constraint| Some(Check { title: format!("the check {}", it.name), sql: it.condition.clone()? });
    checks.into_iter().filter_map(check).collect()
}

/// A domain's check, with the column in place of `VALUE`.
fn on_column(dialect: Dialect, check: &str, column: &str) -> String {
    let mut sql = check.to_owned();
    for token in dialect.tokens(check).iter().rev().filter(|token| token.text == "VALUE") {
        sql.replace_range(token.span_in(check), &dialect.name(column));
    }
    sql
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Flavour;

    fn with(flavour: Flavour, sql: &str) -> Table {
        let (name, constraints) = added_by(&Dialect(flavour).parse(sql).operation).unwrap();
        let columns = ["a", "b", "c"].map(|name| Column { name: name.into(), ..Column::default() }).into();
        let mut table =
            Table::new(Dialect(flavour), Relation { name, columns, ..Relation::default() }, &Schema::default());
        constraints.iter().for_each(|constraint| table.add(constraint));
        table
    }

    #[test]
    fn keys_are_read_as_each_engine_writes_them() {
        let sql = "CREATE UNIQUE INDEX i ON ONLY s.\"T\" USING btree (a, lower((b)::text)) NULLS NOT DISTINCT WHERE (c IS NULL)";
        let table = with(Flavour::Postgres, sql);
        let key = &table.unique_keys[0];
        assert_eq!((table.name.to_string(), &key.columns, key.nulls_are_equal), ("s.T".into(), &vec![0, 1], true));
        assert_eq!(key.predicate.as_deref(), Some("(c IS NULL)"));
        assert_eq!(table.index_expressions[0].sql, "lower((b)::text)");

        let sql = "ALTER TABLE ONLY s.t ADD CONSTRAINT x EXCLUDE USING gist (a WITH =, tsrange(b, c) WITH &&) WHERE ((a > 0))";
        let key = &with(Flavour::Postgres, sql).unique_keys[0];
        assert_eq!((&key.columns, key.predicate.as_deref()), (&vec![0, 1, 2], Some("(a > 0)")));

        let sql = "ALTER TABLE `d`.`t` ADD UNIQUE KEY `u` (`a`(9),`b`), ADD KEY `k` (`c`, (abs(`a`)) DESC),
            ADD CONSTRAINT `f` FOREIGN KEY (`a`, `b`) REFERENCES `p` (`x`, `y`) ON DELETE CASCADE";
        let table = with(Flavour::Mysql, sql);
        assert_eq!(table.unique_keys.iter().map(|key| &key.columns).collect::<Vec<_>>(), [&[0, 1]]);
        assert_eq!(table.index_expressions.iter().map(|it| &it.sql).collect::<Vec<_>>(), ["(abs(`a`))"]);
        let key = &table.foreign_keys[0];
        assert_eq!((key.parent.to_string(), key.parent_columns.join(" ")), ("d.p".into(), "x y".into()));
    }
}
