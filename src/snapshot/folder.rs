//! Tells what a folder holds: an archive, a data folder, or the files of one dump.

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail, ensure};

use super::bundle::Bundle;
use super::find::is_sidecar;
use super::image_advice::EXTERNAL_CLONE;
use super::{Format, Header, Shape, Snapshot, postgres_scripts, stream};
use crate::model::Flavour;
use crate::support::text::natural_key;

pub fn identify(folder: &Path) -> Result<(Header, Shape)> {
    if let Some(header) = Header::of_files(|name| head(&folder.join(name)).ok()) {
        return Ok((header.map_err(anyhow::Error::msg)?, Shape::Bundle(Bundle::Folder(folder.to_owned()))));
    }
    let mut files = folder.read_dir()?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    files.retain(|file| file.is_file() && !name_of(file).starts_with('.'));
    files.sort_by_cached_key(|file| natural_key(&name_of(file)));
    if let Some(base) = files.iter().find(|file| name_of(file).starts_with("base.tar")) {
        return Bundle::of_tar(base).map(|(header, bundle)| (header, Shape::Bundle(bundle)));
    }
    scripts(folder, &files)
}

fn name_of(file: &Path) -> String {
    file.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

fn head(file: &Path) -> std::io::Result<Vec<u8>> {
    let mut head = Vec::new();
    stream::text(stream::decompressed(std::fs::File::open(file)?)?.0).take(1 << 16).read_to_end(&mut head)?;
    Ok(head)
}

/// What a file needs to be loaded before it comes later.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Holds {
    Database,
    Sequence,
    Table,
    Rows,
    Routines,
    View,
    Triggers,
}

fn scripts(folder: &Path, files: &[PathBuf]) -> Result<(Header, Shape)> {
    let use_a_glob = format!("to take the newest of several backups, write a glob such as '{}/*'", folder.display());
    let is_script = |file: &&PathBuf| name_of(file).to_lowercase().contains(".sql") && !is_sidecar(file);
    ensure!(
        files.iter().any(|file| is_script(&file)),
        "is a folder with no pg_dump archive, data folder or .sql files in it; {use_a_glob}"
    );
    let holds_rows = |file: &&PathBuf| {
        let name = name_of(file);
        let bare = [".gz", ".zst", ".xz", ".bz2"].iter().find_map(|packed| name.strip_suffix(packed)).unwrap_or(&name);
        [".tsv", ".csv", ".dat"].iter().any(|kind| bare.ends_with(kind))
            || (name.ends_with(".txt") && file.with_extension("sql").exists())
    };
    ensure!(!folder.join("metadata.partial").exists(), "is a dump that has not finished: it has metadata.partial");
    if let Some(rows) = files.iter().find(holds_rows) {
        bail!("has rows in {}, which is not SQL; dump them as INSERT statements, or {EXTERNAL_CLONE}", name_of(rows));
    }
    let is_by_mydumper = files.iter().any(|file| name_of(file).contains("-schema.sql"));
    let mut read = Vec::new();
    for file in files.iter().filter(is_script) {
        let text = String::from_utf8_lossy(&head(file)?).to_uppercase();
        if !(text.trim().is_empty() && is_by_mydumper) {
            let script = Snapshot::identify(file).map_err(|error| anyhow!("holds {}, which {error}", name_of(file)))?;
            read.push((script, text));
        }
    }
    if read.iter().any(|(script, text)| postgres_scripts::is_postgres(script, text)) {
        return postgres_scripts::identify(read, &use_a_glob);
    }
    mysql_scripts(read, is_by_mydumper, folder.join("metadata").exists(), &use_a_glob)
}

/// mydumper tells by a file's name what it holds.
fn named_by_mydumper(name: &str) -> Holds {
    match name.rsplit_once("-schema").and_then(|(_, rest)| rest.split('.').next()) {
        Some("-create" | "-create-tablespace") => Holds::Database,
        Some("-sequence") => Holds::Sequence,
        Some("") => Holds::Table,
        Some("-post") => Holds::Routines,
        Some("-view") => Holds::View,
        Some("-triggers") => Holds::Triggers,
        _ => Holds::Rows,
    }
}

/// Each script comes with its beginning, in capitals.
fn mysql_scripts(
    read: Vec<(Snapshot, String)>,
    has_mydumpers_names: bool,
    has_metadata: bool,
    use_a_glob: &str,
) -> Result<(Header, Shape)> {
    let mut found = Vec::new();
    for (mut script, text) in read {
        let file = &script.path.clone();
        let is_stored_code = ["-schema-post", "-schema-triggers"].iter().any(|it| name_of(file).contains(it));
        script.is_by_mydumper = has_mydumpers_names && is_stored_code;
        // mydumper names the database only in the file's name.
        if has_mydumpers_names {
            script.header.database =
                name_of(file).split('.').next().map(|name| name.split("-schema").next().unwrap_or(name).to_owned());
        }
        if script
            .header
            .database
            .as_deref()
            .is_some_and(|name| ["mysql", "sys", "information_schema", "performance_schema"].contains(&name))
        {
            continue;
        }
        let tables: Vec<_> =
            text.lines().filter_map(|line| line.strip_prefix("CREATE TABLE ")).map(str::to_owned).collect();
        let holds = match () {
            () if has_mydumpers_names && (has_metadata || is_stored_code) => named_by_mydumper(&name_of(file)),
            () if text.contains("ALGORITHM=") && text.contains("VIEW `") && tables.is_empty() => Holds::View,
            () if !tables.is_empty() => Holds::Table,
            () if text.contains("\nINSERT ") || text.starts_with("INSERT ") || text.contains("\nREPLACE ") => {
                Holds::Rows
            }
            () if text.contains("CREATE DATABASE") => Holds::Database,
            () if text.contains(" TRIGGER ") => Holds::Triggers,
            () => Holds::Routines,
        };
        if let Some((_, twin, _)) = found.iter().find(|(_, other, its): &&(Holds, Snapshot, Vec<String>)| {
            other.header.database == script.header.database && !tables.is_empty() && its.first() == tables.first()
        }) {
            bail!("has the same table in {} and in {}; {use_a_glob}", name_of(&twin.path), name_of(file));
        }
        found.push((holds, script, tables));
    }
    found.sort_by_key(|(holds, ..)| *holds);
    let scripts: Vec<_> = found.into_iter().map(|(_, script, _)| script).collect();
    let origin = scripts.iter().find_map(|script| script.header.origin);
    let dialect = origin.map_or(
        if scripts.iter().any(|it| it.header.dialect == Flavour::Mariadb) { Flavour::Mariadb } else { Flavour::Mysql },
        |origin| origin.flavour,
    );
    let database = scripts.iter().find_map(|script| script.header.database.clone());
    Ok((
        Header { format: Format::Sql, origin, dialect, database, has_closing_comment: false, any_bytes: false },
        Shape::Scripts(scripts),
    ))
}
