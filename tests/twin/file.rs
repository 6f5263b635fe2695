//! The file as people save, edit and damage it.

use crate::{first_format, run_on_twin, write_twin};

#[test]
fn a_file_of_the_first_format_runs_however_it_is_saved() {
    let (project, text) = first_format();
    let mut project = project.migration("1.sql", "ALTER TABLE orders ADD shipped_by text");
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf_16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (at, bytes) in [text.as_bytes(), windows.as_bytes(), &utf_16].into_iter().enumerate() {
        project = project.file("shop.twin", bytes);
        let run = run_on_twin(&project, &[]);
        assert_eq!(run.exits(0).finds(&[]).report["twin"]["kept_tables"][0], "public.countries");
        assert!(at == 0 || run.report["server"]["from_cache"] == true);
    }
}

#[test]
fn a_mistake_is_exit_2_with_its_line() {
    for (old, new, words) in [
        ("nulls=30%", "nuls=30%", "did you mean `nulls`"),
        ("column note", "column notes", "has no column notes"),
        ("fill n * 97", "fill n * absent", "this expression fails"),
        ("code text NOT NULL);", "code txet NOT NULL);", "txet"),
        ("PRIMARY KEY (id)", "PRIMARY KEY (di)", "\"di\""),
    ] {
        let (project, text) = first_format();
        let line = text.lines().position(|line| line.contains(old)).unwrap() + 1;
        let project = project.file("shop.twin", text.replacen(old, new, 1)).migration("1.sql", "SELECT 1");
        run_on_twin(&project, &[]).exits(2).says(&format!("shop.twin:{line}: ")).says(words);
    }
}

#[test]
fn only_a_twin_is_overwritten_and_only_by_a_whole_one() {
    let (project, text) = first_format();
    write_twin(&project, &["--out", "snapshot"]).exits(2).says("is not a twin");
    write_twin(&project, &["--snapshot", "shop.twin"]).exits(2).says("is a twin already");
    write_twin(&project, &["--keep-rows", "absent"]).exits(2);
    assert_eq!(std::fs::read_to_string(project.path("shop.twin")).unwrap(), text);
}
