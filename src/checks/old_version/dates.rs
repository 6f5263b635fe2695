//! Moves a row's dates to the present, as they are in a row that the running version writes today.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::model::timestamp;
use crate::sql::{Cell, Row};

const DAY: i64 = 86_400;

/// All dates of a row move by the same time, so that the rules between them still hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shift {
    Today,
    Yesterday,
    Tomorrow,
    ThisSecond,
    /// These two keep the day of the week, or of the month, and go to the next such day.
    WholeWeeks,
    WholeYears,
}

impl Shift {
    /// A rule that one of these meets is not against all that is written today.
    pub const ALL: &[Self] =
        &[Self::Today, Self::Yesterday, Self::Tomorrow, Self::ThisSecond, Self::WholeWeeks, Self::WholeYears];
}

fn unix_time(time: SystemTime) -> Option<i64> {
    time.duration_since(UNIX_EPOCH).ok()?.as_secs().try_into().ok()
}

/// A time zone is left as it is, and so not read.
pub fn seconds(cell: &Cell) -> Option<i64> {
    let text = cell.text()?;
    let time = text.get(11..19).unwrap_or("00:00:00");
    unix_time(humantime::parse_rfc3339_weak(&format!("{} {time}", text.get(..10)?)).ok()?)
}

/// Whether a date stays near the time of its row's insert, as a deadline does and a birthday does not.
pub fn follows_the_clock(rows: &[Row], column: usize, clock: usize) -> bool {
    let apart = rows.iter().filter_map(|row| Some(seconds(&row[column])? - seconds(&row[clock])?));
    apart.map(i64::abs).all(|apart| apart <= 2 * 366 * DAY)
}

/// `written` is the time that becomes `now`.
pub fn moved(row: &Row, dates: &[usize], written: i64, shift: Shift, now: SystemTime) -> Option<Row> {
    let text_of = |seconds: i64| Some(timestamp(UNIX_EPOCH + Duration::from_secs(seconds.try_into().ok()?)));
    let (now, mut row) = (unix_time(now)?, row.clone());
    let (days, [then, today]) = (now / DAY - written / DAY, [written, now].map(text_of));
    let (then, today) = (then?, today?);
    let year = |text: &str| text.get(..4)?.parse::<i64>().ok();
    let years = year(&today)? - year(&then)? + i64::from(then[4..10] < today[4..10]);
    let one = |cell: &Cell| {
        let (own, text) = (seconds(cell)?, cell.text()?);
        let (by, kept_from) = match shift {
            Shift::Today => (days * DAY, 10),
            Shift::Yesterday => ((days - 1) * DAY, 10),
            Shift::Tomorrow => ((days + 1) * DAY, 10),
            Shift::ThisSecond => (now - written - 1, text.len().min(19)),
            Shift::WholeWeeks => ((days + 6).div_euclid(7) * 7 * DAY, 10),
            Shift::WholeYears => return Some(format!("{:04}{}", year(text)? + years, text.get(4..)?)),
        };
        let moved = text_of(own.checked_add(by).filter(|it| *it < 253_402_300_800)?)?.replace('T', " ");
        Some(format!("{}{}", moved.get(..kept_from)?, text.get(kept_from..)?))
    };
    for at in dates {
        row[*at] = one(&row[*at]).map_or(row[*at].clone(), Cell::Text);
    }
    Some(row)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_move_together_and_each_shift_keeps_what_a_rule_may_ask_for() {
        let row =
            ["2020-03-01 23:30:00.5+00", "2020-03-08", "9999-12-31", "1980-05-05"].map(|it| Cell::Text(it.into()));
        let (row, now) = (row.to_vec(), humantime::parse_rfc3339("2024-06-12T08:00:01Z").unwrap());
        for (shift, expected) in [
            (Shift::Today, "2024-06-12 23:30:00.5+00, 2024-06-19"),
            (Shift::ThisSecond, "2024-06-12 08:00:00.5+00, 2024-06-18"),
            (Shift::WholeWeeks, "2024-06-16 23:30:00.5+00, 2024-06-23"),
        ] {
            let moved = moved(&row, &[0, 1, 2], seconds(&row[0]).unwrap(), shift, now).unwrap();
            let texts: Vec<_> = moved.iter().filter_map(Cell::text).collect();
            assert_eq!(texts.join(", "), format!("{expected}, 9999-12-31, 1980-05-05"));
        }
        let next_year = moved(&row, &[0], seconds(&row[0]).unwrap(), Shift::WholeYears, now).unwrap();
        assert_eq!(next_year[0].text(), Some("2025-03-01 23:30:00.5+00"));
        let rows = [row];
        assert!(follows_the_clock(&rows, 1, 0) && !follows_the_clock(&rows, 3, 0));
    }
}
