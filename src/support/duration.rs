//! Lengths of time as people write and read them.

use std::time::Duration;

/// Far above any rehearsal, and far below what overflows a clock.
const LONGEST: Duration = Duration::from_secs(10 * 365 * 86_400);

/// Reads `90`, `90s`, `1.5m` or `1m 30s`. A bare number is seconds.
pub fn parse(text: &str) -> Result<Duration, String> {
    let text = text.trim();
    let parsed = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        // humantime reads `M` as months, which nobody means here.
        Err(_) => humantime::parse_duration(&text.to_lowercase()).ok(),
    };
    match parsed {
        Some(length) if length < Duration::from_millis(1) => Err(format!("`{text}` is too short; the least is 1ms")),
        Some(length) if length > LONGEST => Err(format!("`{text}` is too long; the most is 10 years")),
        Some(length) => Ok(length),
        None => Err(format!("`{text}` is not a length of time; write it like 500ms, 90s or 1m 30s")),
    }
}

pub fn millis(length: Duration) -> u64 {
    u64::try_from(length.as_millis()).unwrap_or(u64::MAX)
}

/// A measured time: `12ms`, `90.0s`, `3m 20s`.
pub fn measured(ms: u64) -> String {
    match ms {
        0..1_000 => format!("{ms}ms"),
        1_000..180_000 => format!("{:.1}s", ms as f64 / 1000.0),
        _ => humantime::format_duration(Duration::from_secs(ms / 1000)).to_string(),
    }
}

/// A time that the user set, exactly: `500ms`, `90s`, `86.4s`.
pub fn configured(ms: u64) -> String {
    match ms {
        1_000..180_000 => format!("{}s", ms as f64 / 1000.0),
        _ => humantime::format_duration(Duration::from_millis(ms)).to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_ninety_seconds() {
        for text in ["90", "90s", "90 s", "1.5m", "1m 30s", "1m30s", "90000ms", "90S", "1.5M", " 90.0 "] {
            assert_eq!(parse(text), Ok(Duration::from_secs(90)), "{text}");
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "0", "0s", "-1", "soon", "NaN", "inf", "1e30", "90 parsecs", "99999999999999999999s"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn times_read_well() {
        assert_eq!([measured(12), measured(90_020), measured(200_400)], ["12ms", "90.0s", "3m 20s"]);
        assert_eq!([configured(500), configured(90_000), configured(86_400)], ["500ms", "90s", "86.4s"]);
    }
}
