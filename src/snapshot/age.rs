//! When a snapshot was taken. A download gives an old backup a new file time, so its own date counts too.

use std::io::Read;
use std::path::Path;
use std::time::{Duration, SystemTime};

use super::{Shape, Snapshot, stream, unfinished};

/// Dumps have the local time, mostly with no zone. No zone is further behind UTC than this.
const UNKNOWN_ZONE: Duration = Duration::from_secs(12 * 3600);
/// What comes before the date: in `pg_dump --verbose`, mysqldump, `pg_basebackup`, mariadb-backup and mydumper.
const LABELS: &[&str] =
    &["-- Started on ", "-- Dump completed on ", "START TIME: ", "end_time = ", "# Started dump at: "];
const DATED_FILES: &[&str] = &["toc.dat", "backup_label", "xtrabackup_info", "mariadb_backup_info", "metadata"];

impl Snapshot {
    /// The latest moment at which it can have been taken.
    pub fn taken_at(&self) -> Option<SystemTime> {
        if let Some(twin) = &self.twin {
            return Some(twin.taken);
        }
        let written = self.files.iter().filter_map(|(_, _, modified)| *modified).max();
        let stated = match &self.shape {
            _ if self.is_folder() => DATED_FILES.iter().find_map(|name| date_in(&self.path.join(name))),
            Shape::File { is_compressed: false } => {
                date_in(&self.path).or_else(|| labelled(&unfinished::tail(&self.path).ok()?))
            }
            _ => date_in(&self.path),
        };
        written.into_iter().chain(stated).min()
    }
}

fn date_in(file: &Path) -> Option<SystemTime> {
    let mut head = Vec::new();
    stream::decompressed(std::fs::File::open(file).ok()?).ok()?.0.take(2048).read_to_end(&mut head).ok()?;
    // In a tar archive, the first file follows a header of 512 bytes.
    let first = if head.get(257..262) == Some(b"ustar") { head.get(512..)? } else { &head };
    first.strip_prefix(b"PGDMP").map_or_else(|| labelled(first), of_archive)
}

fn labelled(bytes: &[u8]) -> Option<SystemTime> {
    let text = String::from_utf8_lossy(bytes);
    let date = text.lines().find_map(|line| LABELS.iter().find_map(|label| line.strip_prefix(label)))?;
    let mut words = date.split_whitespace();
    let moment = humantime::parse_rfc3339_weak(&format!("{}T{:0>8}", words.next()?, words.next()?)).ok()?;
    Some(if matches!(words.next(), Some("UTC" | "GMT")) { moment } else { moment + UNKNOWN_ZONE })
}

/// After the magic: the format's version, the sizes of its numbers, its kind, the compression, and a C `struct tm`.
fn of_archive(bytes: &[u8]) -> Option<SystemTime> {
    let [1, minor, _, 4, _, _, rest @ ..] = bytes else { return None };
    let mut numbers = rest.get(if *minor >= 15 { 1 } else { 5 }..)?.chunks_exact(5);
    let mut next = || Some(u64::from(u32::from_le_bytes(numbers.next()?[1..].try_into().ok()?)));
    let (second, minute, hour, day, month, year) = (next()?, next()?, next()?, next()?, next()? + 1, next()? + 1900);
    let date = format!("{year}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}");
    Some(humantime::parse_rfc3339_weak(&date).ok()? + UNKNOWN_ZONE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_with_no_zone_is_taken_as_late_as_it_can_be() {
        let read = |text: &str| labelled(text.as_bytes()).map(|at| humantime::format_rfc3339(at).to_string());
        assert_eq!(read("--\n-- Dump completed on 2024-03-09  3:00:01\n").unwrap(), "2024-03-09T15:00:01Z");
        assert_eq!(read("START TIME: 2024-03-09 03:00:01 UTC\n").unwrap(), "2024-03-09T03:00:01Z");
        assert_eq!(read("INSERT INTO t VALUES ('-- Started on 2001-01-01 00:00:00');\n-- Dump completed\n"), None);
    }
}
