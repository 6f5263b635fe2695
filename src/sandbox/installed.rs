//! Finds the database servers that are installed on this machine.

use std::collections::HashSet;
use std::path::PathBuf;

use super::recipe::Recipe;
use crate::server::Server;

#[derive(Clone, Debug)]
pub struct Installed {
    pub server: Server,
    /// The folder of its programs.
    pub folder: PathBuf,
}

/// Those on `PATH` come first.
pub async fn find(recipe: &dyn Recipe) -> Vec<Installed> {
    let on_path =
        std::env::var_os("PATH").map(|path| std::env::split_paths(&path).collect::<Vec<_>>()).unwrap_or_default();
    let usual = recipe.usual_folders().iter().filter_map(|pattern| glob::glob(pattern).ok()).flatten().flatten();
    let folders: Vec<_> = on_path.into_iter().filter(|folder| folder.is_absolute()).chain(usual).collect();
    let programs = folders.iter().flat_map(|folder| recipe.server_programs().iter().map(|name| folder.join(name)));
    let mut seen = HashSet::new();
    let mut found = Vec::new();
    for program in programs.filter_map(|program| program.canonicalize().ok()).collect::<Vec<_>>() {
        if seen.insert(program.clone())
            && let Ok(output) = tokio::process::Command::new(&program).arg("--version").output().await
            && let Some(server) = recipe.read_banner(&String::from_utf8_lossy(&output.stdout))
            && let Some(folder) = program.parent()
        {
            found.push(Installed { server, folder: folder.to_owned() });
        }
    }
    found
}
