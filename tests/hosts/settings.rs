//! The docs name every setting that the gate gives a server.

use crate::support::*;

#[test]
fn each_setting_that_differs_from_a_stock_servers_is_in_the_docs() {
    let docs = std::fs::read_to_string(repository("docs/snapshots.md")).unwrap();
    let mariadb = "SELECT LOWER(variable_name) FROM information_schema.system_variables
        WHERE global_value_origin = 'COMMAND-LINE'";
    for (server, sql) in [(POSTGRES, "SELECT name FROM pg_settings WHERE source = 'command line'"), (MARIADB, mariadb)]
    {
        let names = Project::on(server).migration("1.sql", "SELECT 1").keep(&[]).1.query(sql);
        let missing: Vec<_> = names.lines().filter(|name| !docs.contains(&format!("`{name}`"))).collect();
        assert!(names.lines().count() > 8 && missing.is_empty(), "{missing:?} of {names}");
    }
}
