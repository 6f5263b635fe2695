//! The values that a column may take, numbered from 0, and the SQL that gives the value of a number.

use super::filler::Filler;
use super::pattern::Pattern;
use super::spelling::spelling;
use crate::snapshot::twin::{ColumnShape, TextForm};
use crate::sql::Dialect;
use crate::twin::value_type::{Kind, Type, UNLIMITED};

pub const DAY: i64 = 86_400;

#[derive(Clone, Debug, PartialEq)]
pub enum Values {
    /// Both ends included: in units of a number's last place, in days for a date, and else in seconds.
    Range {
        from: i64,
        to: i64,
    },
    /// SQL literals.
    List(Vec<String>),
    /// Text, bytes or JSON of a given size.
    Filler(Filler),
    Pattern(Pattern),
    Uuid,
    Formula {
        sql: String,
        values: u64,
    },
    Array {
        element: Box<Values>,
        items: u64,
    },
    /// Over the row's other columns.
    Expression(String),
    /// The keys of the parent's rows with these numbers, the end excluded.
    Parent {
        from: u64,
        to: u64,
    },
}

/// Which value is wanted.
#[derive(Clone, Copy)]
pub struct Pick<'a> {
    pub dialect: Dialect,
    /// SQL for the value's number, which is below `distinct`.
    pub index: &'a str,
    pub distinct: u64,
    /// SQL for the row's number, which is below `rows`.
    pub row: &'a str,
    pub rows: u64,
    /// The values must sort as their numbers do.
    pub is_ordered: bool,
}

/// Two years, over which dates are spread unless more are needed.
pub fn usual_span(kind: &Kind) -> i64 {
    if *kind == Kind::Date { 730 } else { 730 * DAY }
}

/// The whole range of a type that has one. MySQL's `TIMESTAMP` has the narrowest.
pub fn limits(kind: &Kind) -> Option<(i64, i64)> {
    match kind {
        Kind::Number { least, most, .. } => Some((*least, *most)),
        Kind::Date => Some((-350_000, 2_900_000)),
        Kind::Timestamp => Some((DAY, i32::MAX.into())),
        Kind::Time => Some((0, DAY - 1)),
        _ => None,
    }
}

impl Values {
    /// `today` is in seconds since 1970.
    pub fn usual(dialect: Dialect, kind: &Kind, shape: &ColumnShape, today: i64) -> Self {
        let (least, most) = limits(kind).unwrap_or_default();
        match kind {
            // A TINYINT is most often a flag, and any other number counts from 1, as keys do.
            Kind::Number { .. } => Self::Range { from: least.max((most > 255).into()), to: most },
            Kind::Date => Self::Range { from: least, to: today / DAY },
            Kind::Timestamp => Self::Range { from: least, to: today.clamp(least, most) },
            Kind::Time => Self::Range { from: least, to: most },
            Kind::Boolean => Self::List(vec!["'false'".into(), "'true'".into()]),
            Kind::Enum(labels) if !labels.is_empty() => Self::List(labels.iter().map(|it| dialect.text(it)).collect()),
            Kind::Uuid => Self::Uuid,
            Kind::Text { length } => match shape.form {
                Some(TextForm::Uuid) if *length >= 36 => Self::Uuid,
                Some(TextForm::Json) if *length >= 16 => Self::Filler(Filler::json(shape, *length)),
                Some(TextForm::Integer) => {
                    let digits = (*length).min(18) as u32;
                    let first = 10u64.pow((shape.width.unwrap_or(1) as u32).clamp(1, digits.max(1)) - 1);
                    Self::Formula { sql: format!("concat({first} + {{}})"), values: 10u64.pow(digits) - first }
                }
                _ => Self::Filler(Filler::text(shape, *length)),
            },
            Kind::Bytes { length } => Self::Filler(Filler::bytes(shape, *length)),
            Kind::Json => Self::Filler(Filler::json(shape, UNLIMITED)),
            Kind::Array(element) => {
                let items = shape.items.unwrap_or(1);
                let large = shape.large.map_or(0.0, |large| large.share * large.width as f64) as u64;
                let width = shape.width.map(|width| ((width + large) / items.max(1)).saturating_sub(1).max(1));
                let element = Self::usual(dialect, &element.kind, &ColumnShape { width, ..Default::default() }, today);
                Self::Array { element: element.into(), items }
            }
            Kind::Formula { sql, values } => Self::Formula { sql: sql.clone(), values: *values },
            Kind::Enum(_) | Kind::Unknown => Self::List(vec!["'0'".into()]),
        }
    }

    /// How many differ. A parent may have fewer rows.
    pub fn capacity(&self) -> u64 {
        match self {
            Self::Range { from, to } => to.abs_diff(*from).saturating_add(1),
            Self::List(literals) => literals.len() as u64,
            Self::Filler(filler) => filler.capacity(),
            Self::Pattern(pattern) => pattern.capacity(),
            Self::Uuid => UNLIMITED,
            Self::Formula { values, .. } => *values,
            Self::Array { items: 0, .. } | Self::Expression(_) => 1,
            Self::Array { element, .. } => element.capacity(),
            Self::Parent { from, to } => to.saturating_sub(*from),
        }
    }

    /// None for the two kinds that need other columns.
    pub fn sql(&self, value_type: &Type, pick: Pick) -> Option<String> {
        let (dialect, capacity) = (pick.dialect, self.capacity().max(1));
        let wrapped = format!("({} % {capacity})", pick.index);
        let pick = if pick.distinct > capacity { Pick { index: &wrapped, distinct: capacity, ..pick } } else { pick };
        let index = pick.index;
        let sql = match self {
            Self::Range { from, to } => in_range(&value_type.kind, *from, *to, pick),
            Self::List(literals) => {
                let used = &literals[..literals.len().min(pick.distinct.max(1) as usize)];
                match used {
                    [only] => only.clone(),
                    _ => (spelling(dialect).nth)(index, &used.join(", ")),
                }
            }
            Self::Filler(filler) => filler.sql(pick),
            Self::Pattern(pattern) => pattern.sql(pick),
            Self::Uuid => uuid(pick),
            Self::Formula { sql, .. } => sql.replace("{}", index),
            Self::Array { items: 0, .. } => "'{}'".into(),
            Self::Array { element, items } => {
                let Kind::Array(element_type) = &value_type.kind else { return None };
                let index = format!("({index} + item)");
                let distinct = pick.distinct.saturating_add(*items);
                let element = element.sql(element_type, Pick { index: &index, distinct, ..pick })?;
                format!("ARRAY(SELECT {element} FROM generate_series(0, {}) AS item)", items - 1)
            }
            Self::Expression(_) | Self::Parent { .. } => return None,
        };
        Some(cast(&sql, value_type))
    }
}

pub fn cast(sql: &str, value_type: &Type) -> String {
    value_type.cast.as_ref().map_or_else(|| format!("({sql})"), |name| format!("CAST({sql} AS {name})"))
}

/// Numbers are the first of their range, and moments are spread over its end.
fn in_range(kind: &Kind, from: i64, to: i64, Pick { dialect, index, distinct, .. }: Pick) -> String {
    if let Kind::Number { decimals, .. } = kind {
        let unit = if *decimals == 0 { String::new() } else { format!(" * 0.{:0>1$}", 1, *decimals as usize) };
        return format!("({from} + {index}){unit}");
    }
    let distinct = distinct.max(1) as i64;
    let span = (to - from + 1).min(usual_span(kind)).max(distinct);
    let units = format!("({} + {index} * {})", to + 1 - span, span / distinct);
    match kind {
        Kind::Date => (spelling(dialect).date)(&units),
        Kind::Time => (spelling(dialect).time)(&units),
        _ => format!("TIMESTAMP '1970-01-01 00:00:00' + {}", (spelling(dialect).interval)(&units)),
    }
}

/// It depends on its number alone, so that a column that refers to another without a foreign key still matches it.
fn uuid(Pick { dialect, index, is_ordered, .. }: Pick) -> String {
    let sql = spelling(dialect);
    let mut digits = (sql.hash)(index);
    if is_ordered {
        digits = (sql.overlay)(&digits, &(sql.hex)(index, 8), 1, 8);
    }
    let marks = [("'-'", 21, 0), ("'-8'", 17, 1), ("'-4'", 13, 1), ("'-'", 9, 0)];
    marks.into_iter().fold(digits, |text, (mark, at, replaced)| (sql.overlay)(&text, mark, at, replaced))
}
