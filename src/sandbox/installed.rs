//! Finds the database servers that are installed on this machine, and the extensions that a server has.

use std::collections::{BTreeSet, HashSet};
use std::path::PathBuf;

use anyhow::Result;

use super::host::Program;
use super::server_setup::ServerSetup;
use crate::model::{Flavour, Server};
use crate::support::error::bad_input;

#[derive(Clone, Debug)]
pub struct Installed {
    pub server: Server,
    /// The folder of its programs.
    pub folder: PathBuf,
}

/// Those on `PATH` come first.
pub async fn find(setup: &dyn ServerSetup) -> Vec<Installed> {
    let on_path =
        std::env::var_os("PATH").map(|path| std::env::split_paths(&path).collect::<Vec<_>>()).unwrap_or_default();
    let usual = setup.usual_folders().iter().filter_map(|pattern| glob::glob(pattern).ok()).flatten().flatten();
    let folders: Vec<_> = on_path.into_iter().filter(|folder| folder.is_absolute()).chain(usual).collect();
    let programs = folders.iter().flat_map(|folder| setup.server_programs().iter().map(|name| folder.join(name)));
    let mut seen = HashSet::new();
    let mut found = Vec::new();
    for program in programs.filter_map(|program| program.canonicalize().ok()).collect::<Vec<_>>() {
        if seen.insert(program.clone())
            && let Ok(output) = tokio::process::Command::new(&program).arg("--version").output().await
            && let Some(server) = setup.read_banner(&String::from_utf8_lossy(&output.stdout))
            && let Some(folder) = program.parent()
        {
            found.push(Installed { server, folder: folder.to_owned() });
        }
    }
    found
}

/// Prints those of its arguments that the `postgres` on `PATH` has as extensions. Not every package has `pg_config`.
const FIND_EXTENSIONS: &str = r#"
server=$(command -v postgres) || exit 0
bin=$(dirname "$(readlink -f "$server" 2>/dev/null || echo "$server")")
share=$("$bin/pg_config" --sharedir 2>/dev/null)
debian=/usr/share/postgresql/$(basename "$(dirname "$bin")")
for name; do
    for folder in "$share" "$bin/../share" "$bin/../share/postgresql" "$debian"; do
        if [ -e "$folder/extension/$name.control" ]; then echo "$name"; break; fi
    done
done
"#;

impl Installed {
    /// Those of `names` that it has.
    pub async fn extensions(&self, names: &[&str]) -> Vec<String> {
        if names.is_empty() {
            return Vec::new();
        }
        let mut shell = tokio::process::Command::new("/bin/sh");
        shell.args(["-c", FIND_EXTENSIONS, "sh"]).args(names);
        let output = shell.env("PATH", format!("{}:/usr/bin:/bin", self.folder.display())).output().await;
        String::from_utf8_lossy(&output.map(|it| it.stdout).unwrap_or_default()).lines().map(str::to_owned).collect()
    }
}

/// The server on a host.
pub struct Identity {
    pub server: Server,
    /// What `--version` prints.
    pub banner: String,
    /// Those of the snapshot's that it has.
    pub extensions: BTreeSet<String>,
}

impl Identity {
    const BEFORE_EXTENSIONS: &str = "\nextensions:\n";

    /// A command whose output is for [`Self::read`].
    pub fn command(setup: &dyn ServerSetup, extensions: &BTreeSet<String>) -> Vec<String> {
        let script = format!(
            r#"for name in {}; do "$name" --version 2>/dev/null && break; done
            printf '{}'; [ $# -gt 0 ] || exit 0{FIND_EXTENSIONS}"#,
            setup.server_programs().join(" "),
            Self::BEFORE_EXTENSIONS
        );
        Program::shell(&script, extensions.iter().filter(|name| !name.contains('\0'))).arguments
    }

    pub fn read(setup: &dyn ServerSetup, flavour: Flavour, output: &str) -> Result<Self> {
        let (banner, extensions) = output.split_once(Self::BEFORE_EXTENSIONS).unwrap_or_default();
        let server = setup.read_banner(banner).ok_or_else(|| {
            bad_input!(
                "the snapshot needs {flavour}, but the image has no {} on its PATH; check --image and --engine",
                setup.server_programs().join(" or ")
            )
        })?;
        Ok(Self { server, banner: banner.to_owned(), extensions: extensions.lines().map(str::to_owned).collect() })
    }
}
