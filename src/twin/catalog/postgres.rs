//! Reads PostgreSQL's tables. A domain becomes its base type and checks on the column.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;

use super::constraints::{Check, operands, text};
use super::{Column, Kind, Partition, Table, Type, UNLIMITED};
use crate::model::TableName;
use crate::sql::postgres::{quote, tokens};
use crate::twin::session::Session;

/// Each table and partition that is no extension's, with the table at the top of its partitions.
const RELATIONS: &str = r"
    WITH relations AS (
        SELECT c.oid, n.nspname, c.relname, c.relkind, c.relispartition, c.relpartbound,
               coalesce(pg_partition_root(c.oid)::oid, c.oid) AS root
        FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.relkind IN ('r', 'p') AND c.oid >= 16384 AND c.relpersistence <> 't'
          AND c.oid NOT IN (SELECT objid FROM pg_depend WHERE classid = 'pg_class'::regclass AND deptype = 'e'))";

const TABLES: &str = r"
    SELECT oid, root, nspname, relname, relkind, pg_table_size(oid), pg_get_partition_constraintdef(oid),
           pg_get_expr(relpartbound, oid)
    FROM relations ORDER BY relispartition, nspname, relname";

const COLUMNS: &str = r"
    SELECT r.oid, attname, atttypid, format_type(atttypid, atttypmod), attnotnull,
           CASE WHEN attgenerated <> '' THEN pg_get_expr(adbin, adrelid) END
    FROM relations r JOIN pg_attribute ON attrelid = r.oid LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    WHERE NOT relispartition AND attnum > 0 AND NOT attisdropped ORDER BY attnum";

const CHECKS: &str = r"
    SELECT r.oid, conname, pg_get_expr(conbin, conrelid)
    FROM relations r JOIN pg_constraint ON conrelid = r.oid
    WHERE contype = 'c' AND (coninhcount = 0 OR NOT relispartition) ORDER BY conname";

const TYPES: &str = r"
    SELECT t.oid, typname, CASE WHEN typcategory = 'A' AND typtype = 'b' THEN 'A' ELSE typtype::text END,
           CASE WHEN typtype = 'd' THEN typbasetype ELSE coalesce(rngsubtype, typelem) END,
           format_type(typbasetype, typtypmod), typnotnull,
           (SELECT json_agg(enumlabel ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid),
           (SELECT json_agg(ARRAY[conname::text, pg_get_expr(conbin, 0)] ORDER BY conname)
            FROM pg_constraint WHERE contypid = t.oid AND contype = 'c'),
           (SELECT count(*) FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0 AND NOT attisdropped)
    FROM pg_type t LEFT JOIN pg_range ON rngtypid = t.oid";

pub async fn read(session: &mut Session) -> Result<Vec<Table>> {
    let types = Types(session.texts(TYPES).await?.into_iter().map(|row| (row[0].clone(), row)).collect());
    let mut checks: HashMap<String, Vec<Check>> = HashMap::new();
    for [oid, name, sql] in session.texts(&format!("{RELATIONS} {CHECKS}")).await? {
        checks.entry(oid).or_default().push(Check { title: format!("the check {name}"), sql });
    }
    let mut tables: BTreeMap<String, Table> = BTreeMap::new();
    for [oid, root, schema, table, kind, bytes, condition, bound] in
        session.texts(&format!("{RELATIONS} {TABLES}")).await?
    {
        let (name, mut own_checks) = (TableName { schema, table }, checks.remove(&oid).unwrap_or_default());
        if oid == root {
            tables.insert(oid.clone(), Table { is_partitioned: kind == "p", ..Table::new(name.clone()) });
        }
        let Some(table) = tables.get_mut(&root) else { continue };
        table.bytes += bytes.parse().unwrap_or(0);
        if oid == root {
            table.constraints.checks = own_checks;
        } else if kind == "p" {
            table.inner_partitions.push(name);
        } else {
            let mut bounds = operands(session.dialect, &condition, "and");
            bounds.retain(|sql| !sql.is_empty() && !sql.contains("satisfies_hash_partition("));
            own_checks.extend(bounds.into_iter().map(|sql| Check { title: format!("the bounds of {name}"), sql }));
            table.partitions.push(Partition { name, conditions: own_checks, is_default: bound == "DEFAULT" });
        }
    }
    for [oid, name, type_id, spelled, is_required, generated] in
        session.texts(&format!("{RELATIONS} {COLUMNS}")).await?
    {
        let Some(table) = tables.get_mut(&oid) else { continue };
        let mut domain = DomainRules::default();
        let value_type = types.resolve(&type_id, &spelled, &mut domain);
        let on_column =
            |[check, sql]: [String; 2]| Check { title: format!("the check {check}"), sql: about(&sql, &name) };
        table.constraints.checks.extend(domain.checks.into_iter().map(on_column));
        let (is_nullable, generated) = (is_required == "f" && !domain.is_required, Some(generated));
        table.columns.push(Column { name, value_type, is_nullable, generated: generated.filter(|it| !it.is_empty()) });
    }
    let mut tables: Vec<_> = tables.into_values().collect();
    tables.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(tables)
}

/// A domain's check, with the column in place of `VALUE`.
fn about(check: &str, column: &str) -> String {
    let tokens = tokens(check);
    let mut sql = text(check, &tokens).to_owned();
    let start = tokens.first().map_or(0, |first| first.span_in(check).start);
    for span in tokens.iter().rev().filter(|token| token.text == "VALUE").map(|token| token.span_in(check)) {
        sql.replace_range(span.start - start..span.end - start, &quote(column));
    }
    sql
}

#[derive(Default)]
struct DomainRules {
    /// Each with its name.
    checks: Vec<[String; 2]>,
    is_required: bool,
}

/// The rows of `TYPES`, by their first column.
struct Types(HashMap<String, [String; 9]>);

impl Types {
    /// `spelled` has the type's modifiers, as in `numeric(12,2)`.
    fn resolve(&self, id: &str, spelled: &str, domain: &mut DomainRules) -> Type {
        let Some([_, name, class, inner, base, is_required, labels, checks, fields]) = self.0.get(id) else {
            return Type { kind: Kind::Unknown, cast: Some(spelled.into()) };
        };
        let kind = match class.as_str() {
            "d" => {
                domain.checks.extend(serde_json::from_str::<Vec<_>>(checks).unwrap_or_default());
                domain.is_required |= is_required == "t";
                return self.resolve(inner, base, domain);
            }
            "A" if spelled.ends_with("[]") => {
                Kind::Array(self.resolve(inner, spelled.trim_end_matches("[]"), &mut DomainRules::default()).into())
            }
            "e" => Kind::Enum(serde_json::from_str(labels).unwrap_or_default()),
            "c" => Kind::formula(format!("'({})'", ",".repeat(fields.parse().unwrap_or(1usize).saturating_sub(1))), 1),
            "r" | "m" => range(name, &self.resolve(inner, "", &mut DomainRules::default()).kind, class == "m"),
            _ => base_type(name, spelled),
        };
        Type { kind, cast: Some(spelled.into()) }
    }
}

/// No two of them overlap.
fn range(name: &str, bounds: &Kind, is_multirange: bool) -> Kind {
    let bound = |add: u8| match bounds {
        _ if *bounds == Kind::Date || name.starts_with("date") => format!("DATE '2000-01-01' + ({{}})::int + {add}"),
        _ if *bounds == Kind::Timestamp || name.starts_with("ts") => {
            format!("TIMESTAMP '2000-01-01' + ({{}} + {add}) * INTERVAL '1 minute'")
        }
        _ => format!("{{}} + {add}"),
    };
    let (open, close) = if is_multirange { ("{[", ")}") } else { ("[", ")") };
    Kind::formula(format!("concat('{open}', {}, ',', {}, '{close}')", bound(0), bound(1)), 2_000_000_000)
}

fn base_type(name: &str, spelled: &str) -> Kind {
    let modifiers = spelled.split_once('(').and_then(|(_, rest)| rest.split_once(')')).map_or("", |(inner, _)| inner);
    let modifiers: Vec<_> = modifiers.split(',').collect();
    let number = |at: usize| modifiers.get(at).and_then(|text| text.parse::<u32>().ok());
    let any = |sql: &str| Kind::formula(sql, UNLIMITED);
    match name {
        "int2" => Kind::integer(16, true),
        "int4" => Kind::integer(32, true),
        "int8" => Kind::integer(64, true),
        "oid" => Kind::integer(31, false),
        "numeric" => number(0).map_or(Kind::decimal(18, 2), |digits| Kind::decimal(digits, number(1).unwrap_or(0))),
        "float4" => Kind::decimal(7, 2),
        "float8" | "money" => Kind::decimal(15, 2),
        "bool" => Kind::Boolean,
        "date" => Kind::Date,
        "timestamp" | "timestamptz" => Kind::Timestamp,
        "time" | "timetz" => Kind::Time,
        "text" | "varchar" | "bpchar" | "citext" | "tsvector" => {
            Kind::Text { length: number(0).map_or(UNLIMITED, u64::from) }
        }
        "name" => Kind::Text { length: 63 },
        "char" => Kind::Text { length: 1 },
        "bytea" => Kind::Bytes { length: UNLIMITED },
        "uuid" => Kind::Uuid,
        "json" | "jsonb" => Kind::Json,
        "interval" => any("(1 + {}) * INTERVAL '1 second'"),
        "inet" | "cidr" => Kind::formula("inet '10.0.0.0' + {}", 1 << 31),
        "macaddr" => any("lpad(to_hex({}), 12, '0')"),
        "macaddr8" => any("lpad(to_hex({}), 16, '0')"),
        "bit" | "varbit" => {
            let bits = number(0).unwrap_or(32);
            Kind::formula(format!("({{}})::bigint::bit({bits})"), 1 << bits.min(60))
        }
        "xml" => any("concat('<a>', {}, '</a>')"),
        "hstore" => any("concat('a=>', {})"),
        "ltree" => any("concat('a.n', {})"),
        "point" => any("concat('(', {}, ',0)')"),
        "box" | "lseg" | "line" | "path" | "polygon" => any("concat('((', {}, ',0),(', {}, '.5,1))')"),
        "circle" => any("concat('<(', {}, ',0),0.25>')"),
        "vector" | "halfvec" => any(&format!(
            "ARRAY(SELECT sin(({{}} + 1.0) * i)::real FROM generate_series(1, {}) AS i)",
            number(0).unwrap_or(3)
        )),
        "geometry" | "geography" => {
            let shape = Kind::well_known_text(modifiers[0]).replace("{x}", "', {} % 8000000 * 0.00001, '");
            Kind::formula(format!("concat('SRID={};{shape}')", number(1).unwrap_or(4326)), 8_000_000)
        }
        _ => Kind::Unknown,
    }
}
