//! The demo, which runs the examples under `gates/examples`.

use crate::support::*;

fn demo(server: Server) -> Run {
    let project = Project::on(server);
    let run = project.finish(project.binary().arg("demo").args(server.flags()).spawn().unwrap());
    run.exits(0).says("unsafe.sql: killed").says("error[blocked-over-budget]").says(" safe.sql: applied");
    assert_eq!(project.path("tmp").read_dir().unwrap().count(), 0);
    run
}

#[test]
fn on_postgres_a_plain_index_is_killed_and_a_concurrent_one_passes() {
    demo(POSTGRES).says("holds ShareLock on tickets");
}

#[test]
fn on_mysql_the_conversion_is_killed_and_the_shadow_table_passes() {
    demo(MYSQL_9).says("--> mysql/charset/unsafe.sql:1:1");
}

#[test]
fn mariadb_converts_in_place_so_the_demo_takes_a_change_that_blocks() {
    demo(MARIADB_11).says("without blocking").says("--> mysql/fulltext/unsafe.sql:1:1");
}
