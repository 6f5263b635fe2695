//! Tells the user how to get a server of some version with some extensions. Following it must not fail in turn.

use super::extensions::{Source, known};
use crate::model::{Flavour, Server};

pub const EXTERNAL_CLONE: &str = "rehearse on a throwaway clone of production, with --url URL --disposable";

/// With the provider, since `--image` alone is refused beside `--provider local`.
fn pass(image: &str) -> String {
    format!("pass --provider docker --image {image}")
}

/// Completes a sentence that names what is lacking.
pub fn image_advice(server: Server, extensions: &[&str]) -> String {
    let series = server.series().map_or_else(|| "latest".to_owned(), |series| series.to_string());
    let official = format!("{}:{series}", server.flavour.id());
    let Some(major) = server.version.map(|it| it.major).filter(|_| server.flavour == Flavour::Postgres) else {
        return pass(&official);
    };
    let sources: Vec<_> = extensions.iter().map(|name| known(name).map(|it| it.source)).collect();
    let mut packages: Vec<_> =
        sources.iter().filter_map(|it| if let Some(Source::Package(name)) = it { Some(*name) } else { None }).collect();
    packages.sort_unstable();
    packages.dedup();
    let own_image = format!("{} with a PostgreSQL {major} that has {}", pass("NAME"), extensions.join(", "));
    let pgvector = format!("pgvector/pgvector:pg{major}");
    match (major, &packages[..]) {
        _ if sources.contains(&Some(Source::Host)) => EXTERNAL_CLONE.to_owned(),
        _ if sources.contains(&None) => format!("{own_image}, or {EXTERNAL_CLONE}"),
        (15, _) if sources.contains(&Some(Source::Supabase)) => pass("supabase/postgres:15.8.1.085"),
        (17, _) if sources.contains(&Some(Source::Supabase)) => pass("supabase/postgres:17.6.1.132"),
        _ if sources.contains(&Some(Source::Supabase)) => EXTERNAL_CLONE.to_owned(),
        (_, []) => pass(&official),
        (12, ["postgis-3"]) => pass("postgis/postgis:12-3.4"),
        (13..=17, ["postgis-3"]) => pass(&format!("postgis/postgis:{major}-3.5")),
        (18, ["postgis-3"]) => pass("postgis/postgis:18-3.6"),
        (12..=18, ["pgvector"]) => pass(&pgvector),
        _ => {
            let base = if packages.contains(&"pgvector") && major <= 18 { &pgvector } else { &official };
            packages.retain(|name| *name != "pgvector" || base == &official);
            let packages: Vec<_> = packages.iter().map(|name| format!("postgresql-{major}-{name}")).collect();
            let dockerfile =
                format!("FROM {base}\\nRUN apt-get update && apt-get install -y {}\\n", packages.join(" "));
            let image = format!("postgres-with-extensions:{major}");
            format!("run `printf '{dockerfile}' | docker build -t {image} -`, and {}", pass(&image))
        }
    }
}

/// For an archive from `origin`, in a format that only `pg_restore` of version `reader` or later can read.
pub fn newer_archive_advice(origin: Server, reader: u32, extensions: &[&str]) -> String {
    format!(
        "turn the archive into plain SQL with pg_restore {reader} or later (`pg_restore --create --file dump.sql \
         ARCHIVE`), which {origin} can read; give that as the snapshot, and {}",
        image_advice(origin, extensions)
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Version;

    #[test]
    fn one_image_has_all_that_is_needed() {
        let advice = |version, names| {
            image_advice(Server { flavour: Flavour::Postgres, version: Version::parse(version) }, names)
        };
        assert!(advice("15.4", &[]).ends_with(" postgres:15"));
        assert!(advice("18", &["postgis", "postgis_topology"]).ends_with(" postgis/postgis:18-3.6"));
        assert!(advice("16", &["postgis", "vector"]).contains("pgvector:pg16\\nRUN"));
        assert!(advice("16", &["postgis", "vector"]).contains("-y postgresql-16-postgis-3\\n"));
        assert_eq!(advice("16", &["vector", "aws_s3"]), EXTERNAL_CLONE);
    }
}
