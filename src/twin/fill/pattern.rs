//! Text that matches a regular expression or a `LIKE`: so many places, each with the characters that it may have.

use regex_syntax::hir::{Class, Hir, HirKind};

use super::spelling::spelling;
use super::values::Pick;
use crate::twin::value_type::UNLIMITED;

pub const ALPHANUMERIC: &str = "0123456789abcdefghijklmnopqrstuvwxyz";
const MOST_PLACES: usize = 1000;

#[derive(Clone, Debug, PartialEq)]
pub struct Pattern(Vec<String>);

impl Pattern {
    /// The shortest that has so many values.
    pub fn counting_to(distinct: u64) -> Self {
        let places = distinct.saturating_sub(1).checked_ilog(ALPHANUMERIC.len() as u64).unwrap_or(0) + 1;
        Self(vec![ALPHANUMERIC.into(); places as usize])
    }

    /// An open-ended repetition gets `repeats` places.
    pub fn of_regex(regex: &str, repeats: u32) -> Option<Self> {
        // PostgreSQL's own spelling of the end.
        let regex = regex.replace("\\Z", "$");
        let mut places = Vec::new();
        add(
            &regex_syntax::ParserBuilder::new().unicode(false).utf8(false).build().parse(&regex).ok()?,
            repeats,
            &mut places,
        );
        (places.len() <= MOST_PLACES).then_some(Self(places))
    }

    pub fn of_like(like: &str, repeats: u32) -> Option<Self> {
        let part = |c: char| match c {
            '%' => "[a-z]+".into(),
            '_' => "[a-z]".into(),
            c => regex_syntax::escape(&c.to_string()),
        };
        let parts: Vec<String> = like.split("\\_").map(|piece| piece.chars().map(part).collect()).collect();
        Self::of_regex(&parts.join("_"), repeats)
    }

    pub fn length(&self) -> u64 {
        self.0.len() as u64
    }

    pub fn capacity(&self) -> u64 {
        self.0.iter().fold(1u64, |all, place| all.saturating_mul(place.chars().count() as u64)).min(UNLIMITED)
    }

    /// The number is written in the last places that have a choice.
    pub fn sql(&self, Pick { dialect, index, distinct, .. }: Pick) -> String {
        let sql = spelling(dialect);
        let (mut parts, mut fixed, mut below) = (Vec::new(), String::new(), 1u64);
        for place in self.0.iter().rev() {
            let choices = place.chars().count() as u64;
            if below >= distinct || choices < 2 {
                fixed.insert(0, place.chars().next().unwrap_or('a'));
                continue;
            }
            parts.extend((!fixed.is_empty()).then(|| dialect.text(&std::mem::take(&mut fixed))));
            let digit = (sql.as_int)(&format!("{index} {} {below} % {choices}", sql.divided_by));
            parts.push(format!("substr({}, 1 + {digit}, 1)", dialect.text(place)));
            below = below.saturating_mul(choices);
        }
        parts.push(dialect.text(&fixed));
        parts.reverse();
        format!("concat({})", parts.join(", "))
    }
}

fn add(hir: &Hir, repeats: u32, places: &mut Vec<String>) {
    match hir.kind() {
        _ if places.len() > MOST_PLACES => {}
        HirKind::Empty | HirKind::Look(_) => {}
        HirKind::Literal(bytes) => places.extend(String::from_utf8_lossy(&bytes.0).chars().map(String::from)),
        HirKind::Class(class) => {
            let has = |c: &char| match class {
                Class::Unicode(class) => class.iter().any(|range| (range.start()..=range.end()).contains(c)),
                Class::Bytes(class) => class.iter().any(|range| (range.start()..=range.end()).contains(&(*c as u8))),
            };
            // Of one case, since a collation may take `a` and `A` for the same.
            let lower: String = ALPHANUMERIC.chars().filter(has).collect();
            let upper: String = ALPHANUMERIC.to_uppercase().chars().filter(has).collect();
            let plain = if upper.len() > lower.len() { upper } else { lower };
            places.push(if plain.is_empty() { (' '..='~').filter(has).take(1).collect() } else { plain });
        }
        HirKind::Repetition(repetition) => {
            let is_one_place = matches!(repetition.sub.kind(), HirKind::Class(_));
            let wanted = if is_one_place { repeats.min(repetition.max.unwrap_or(repeats)) } else { 0 };
            (0..wanted.max(repetition.min).min(2000)).for_each(|_| add(&repetition.sub, repeats, places));
        }
        HirKind::Capture(capture) => add(&capture.sub, repeats, places),
        HirKind::Concat(parts) => parts.iter().for_each(|part| add(part, repeats, places)),
        HirKind::Alternation(choices) => {
            let each = choices.iter().map(|choice| {
                let mut own = Vec::new();
                add(choice, repeats, &mut own);
                Pattern(own)
            });
            places.extend(each.rev().max_by_key(Pattern::capacity).into_iter().flat_map(|best| best.0));
        }
    }
}
