//! What `fix` does to the file system.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};

use crate::*;

const BLOCKING: &str = "CREATE INDEX items_label ON items (label);\nALTER TABLE items ADD CHECK (price > 0);\n";

#[test]
fn write_goes_through_a_link_and_keeps_the_owner_and_the_mode() {
    let project = with_items().file("shared/index.sql", BLOCKING);
    let (real, link) = (project.path("shared/index.sql"), project.path("migrations/1_index.up.sql"));
    symlink("../shared/index.sql", &link).unwrap();
    fs::set_permissions(&real, fs::Permissions::from_mode(0o640)).unwrap();
    if nix::unistd::geteuid().is_root() {
        chown(&real, Some(4711), Some(4712)).unwrap();
    }
    let attributes = |path: &Path| path.metadata().map(|it| (it.uid(), it.gid(), it.mode())).unwrap();
    let before = attributes(&real);

    fix(&project, &["--write", "--tool=sqlx"]).exits(0);
    assert!(link.is_symlink() && fs::read_to_string(&real).unwrap() != BLOCKING);
    let steps = files_in(&project.path("migrations"));
    assert!(steps.len() > 1, "{steps:?}");
    for step in steps.keys() {
        assert_eq!(attributes(&project.path("migrations").join(step)), before, "{step}");
    }
    assert_eq!(files_in(&project.path("shared")).len(), 1);
}

#[test]
fn a_killed_fix_leaves_no_temporary_file() {
    let project = with_items().migration("1.sql", BLOCKING);
    let mut command = project.binary();
    command.args(["fix", "--snapshot", "snapshot", "--migrations", "migrations", "--budget", "20s"]);
    let mut gate = command.args(project.server.flags()).spawn().unwrap();
    let log = BufReader::new(gate.stderr.take().unwrap());
    std::thread::spawn(|| log.lines().count());
    let left = || project.path("tmp").read_dir().unwrap().map(|entry| entry.unwrap().path());
    eventually("the fix is staged for its proof", || left().any(|folder| folder.join("project").exists()));
    gate.kill().unwrap();
    gate.wait().unwrap();
    eventually("nothing is left", || left().count() == 0);
    assert_eq!(fs::read_to_string(project.path("migrations/1.sql")).unwrap(), BLOCKING);
}
