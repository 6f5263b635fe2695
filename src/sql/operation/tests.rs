use super::*;
use crate::model::Flavour::{self, Mysql, Postgres};
use crate::sql::{Dialect, StoredCode};

/// The name of an enum's variant.
fn variant(value: &impl std::fmt::Debug) -> String {
    format!("{value:?}").split(|c: char| !c.is_alphanumeric()).next().unwrap().to_owned()
}

fn listed<'a>(names: impl IntoIterator<Item = &'a Name>) -> String {
    names.into_iter().map(|it| it.name.as_str()).collect::<Vec<_>>().join(",")
}

fn shown_change(change: &Alteration) -> String {
    let options = |it: &ColumnDefinition| it.options.iter().map(|it| variant(&it.kind)).collect::<Vec<_>>().join("+");
    match change {
        Alteration::AddColumn { column, .. } => {
            format!("add {} {} {}", column.name.name, column.type_text, options(column))
        }
        Alteration::RedefineColumn { column, definition: new } => {
            format!("{} becomes {} {} {}", column.name, new.name.name, new.type_text, options(new))
        }
        Alteration::DropColumn { column, .. } => format!("drop {}", column.name),
        Alteration::RenameColumn { from, to } => format!("{} becomes {}", from.name, to.name),
        Alteration::AlterColumn { column, change } => format!("{} {}", column.name, variant(change)),
        Alteration::AddConstraint(it) => format!("{} {}({})", variant(&it.kind), listed(&it.name), listed(&it.columns)),
        Alteration::DropConstraint { name, .. } => format!("drop constraint {}", name.name),
        Alteration::Rename(name) => format!("becomes {}", name.name),
        Alteration::SetOptions(options) => options.iter().map(|(name, value)| format!("{name}={value} ")).collect(),
        Alteration::Set(it) => format!("set {}", it.name),
        other => variant(other),
    }
}

fn shown(operation: &Operation) -> String {
    let set = |all: &[Assignment]| listed(all.iter().map(|it| &it.column));
    let text = match operation {
        Operation::AlterTable(it) | Operation::Alter(it) => {
            let changes: Vec<_> = it.actions.iter().map(|it| shown_change(&it.kind).trim().to_owned()).collect();
            format!("alter {:?} {}: {}", it.kind, it.name.name, changes.join(", "))
        }
        Operation::Create(it) => format!("create {:?} {} {}", it.kind, it.name.name, listed(&it.table)),
        Operation::Drop(it) => format!("drop {:?} {} {}", it.kind, listed(&it.names), listed(&it.table)),
        Operation::Update(it) => format!("update {} {}", it.rows.table.name, set(&it.assignments)),
        Operation::Insert(it) => {
            let tables = it.query.iter().flat_map(|query| &query.tables);
            format!("insert {} {} {}", it.table.name, variant(&it.on_conflict), listed(tables))
        }
        Operation::Set(it) => format!("set {}={}", it.name, it.value.as_deref().unwrap_or("default")),
        Operation::Grant(it) => {
            format!(
                "grant {} {:?} {} to {}",
                it.privileges.join(","),
                it.kind,
                listed(&it.objects),
                listed(&it.grantees)
            )
        }
        other => format!("{} {}", variant(other), listed(other.table())),
    };
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Each case is statements, one to a line, with what they run.
#[track_caller]
fn runs(flavour: Flavour, cases: &[(&str, &str)]) {
    let read = |sql: &str| {
        let mut stored = StoredCode::new(Dialect(flavour), &|_| None);
        let all: Vec<_> = sql.lines().flat_map(|line| stored.run(&Dialect(flavour).parse(line))).collect();
        let own = all.iter().filter(|it| !matches!(it, Operation::CallFunction(_) | Operation::Block));
        own.map(shown).collect::<Vec<_>>().join("; ")
    };
    let wrong: Vec<_> =
        cases.iter().map(|(sql, expected)| (sql, read(sql), expected)).filter(|it| it.1 != *it.2).collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn what_both_families_spell_alike() {
    for flavour in [Postgres, Mysql] {
        runs(
            flavour,
            &[
                ("INSERT INTO a SELECT * FROM b FOR UPDATE", "LockRows b; insert a Fail b"),
                ("SELECT * FROM b FOR UPDATE", "LockRows b"),
                ("SELECT 'DELETE FROM t' /* TRUNCATE t */", "Select"),
                ("UPDATE s.t x SET a = CASE WHEN b THEN 1 END, c = 2 WHERE x.id = 1", "update t a,c"),
                ("ALTER TABLE t ADD CONSTRAINT c UNIQUE (a, b), DROP b", "alter Table t: Unique c(a,b), drop b"),
                ("ALTER TABLE t ADD a decimal(4, 2) DEFAULT NULL", "alter Table t: add a decimal(4, 2) Default"),
                ("UPDATE t SET a = :row.a WHERE id IN (:id)", "update t a"),
                ("DROP TABLE IF EXISTS a, s.b", "drop Table a,b"),
                ("CREATE UNIQUE INDEX i ON t (a)", "CreateIndex t"),
                ("CALL nowhere()", "CallProcedure; Unknown"),
                ("EXECUTE nowhere", "Unknown"),
                ("FROBNICATE TABLE t", "Unknown"),
                ("UPDATE t", "Unknown"),
            ],
        );
    }
}

#[test]
fn postgres_statements() {
    runs(
        Postgres,
        &[
            ("ALTER TABLE t ADD key text NOT NULL", "alter Table t: add key text NotNull"),
            ("ALTER TABLE t RENAME key TO k", "alter Table t: key becomes k"),
            (
                "ALTER TABLE ONLY t ALTER type TYPE int USING 1, ALTER b DROP IDENTITY",
                "alter Table t: type SetType, b DropIdentity",
            ),
            (
                "ALTER TABLE t SET (fillfactor = 70), DISABLE TRIGGER x",
                "alter Table t: fillfactor=70, SetTriggerEnabled",
            ),
            ("ALTER INDEX i RENAME TO j", "alter Index i: becomes j"),
            ("ALTER SEQUENCE s RESTART WITH 5", "alter Sequence s: restart=5"),
            ("ALTER ROLE app IN DATABASE d SET work_mem = 1", "alter Role app: set work_mem"),
            ("ALTER SYSTEM SET work_mem = 1", "alter System : set work_mem"),
            ("DROP TRIGGER IF EXISTS audit ON s.t", "drop Trigger audit t"),
            ("DROP FUNCTION s.f(int), g CASCADE", "drop Function f,g"),
            ("CREATE POLICY p ON t USING (true)", "create Policy p t"),
            ("GRANT SELECT (a), INSERT ON t TO PUBLIC, b", "grant select,insert Table t to PUBLIC,b"),
            ("REVOKE a FROM b", "grant Role a to b"),
            ("SET LOCAL TIME ZONE 'UTC'\nRESET ROLE", "set timezone=UTC; set role=default"),
            ("SELECT set_config('lock_timeout', '1s', true)", "set lock_timeout=1s; Select"),
            ("WITH gone AS (DELETE FROM t RETURNING *) INSERT INTO v TABLE gone", "Delete t; insert v Fail t"),
            ("MERGE INTO t USING u ON true WHEN MATCHED THEN UPDATE SET a = 1", "update t a; Merge t"),
            ("SELECT * INTO copy FROM t", "CreateTable copy"),
            ("EXPLAIN DELETE FROM t\nEXPLAIN ANALYZE DELETE FROM u", "Select; Delete u; Select"),
            ("PREPARE p AS DELETE FROM t\nEXECUTE p", "Delete t"),
            ("DELETE FROM t WHERE", "Unknown"),
        ],
    );
}

#[test]
fn plpgsql() {
    let block = |code| format!("DO $$ DECLARE n int := 1; s text; BEGIN {code} END $$");
    let cases = [
        ("IF a THEN DELETE FROM t; ELSIF b THEN NULL; ELSE DROP TABLE u; END IF;", "Delete t; drop Table u"),
        (
            "<<l>> FOR r IN SELECT * FROM t LOOP UPDATE u SET a = 1 RETURNING a INTO STRICT n; END LOOP l;",
            "Select; update u a",
        ),
        ("BEGIN SELECT 1, 2 INTO n, r.x FROM t; EXCEPTION WHEN others THEN RAISE 'DROP TABLE t'; END;", "Select"),
        ("CASE n WHEN 1 THEN TRUNCATE t; END CASE; COMMIT;", "Truncate t; Commit"),
        ("EXECUTE 'DELETE FROM t WHERE a = ''x''' USING n;", "Delete t"),
        ("s := 'DELETE FROM t'; EXECUTE s;", "Delete t"),
        ("s := 'DELETE FROM t';", ""),
        ("EXECUTE format('DELETE FROM t WHERE a = %L', n);", "Unknown; Delete t"),
        ("EXECUTE 'DROP TABLE t_' || n;", "Unknown; drop Table t__computed_at_run_time_"),
        ("FROBNICATE; DELETE FROM t;", "Unknown; Delete t"),
    ]
    .map(|(code, expected)| (block(code), expected));
    runs(Postgres, &cases.each_ref().map(|(sql, expected)| (sql.as_str(), *expected)));
    runs(
        Postgres,
        &[
            (
                "CREATE FUNCTION f() RETURNS void AS 'TRUNCATE t' LANGUAGE sql\nSELECT f()",
                "create Function f; Truncate t; Select",
            ),
            (
                "CREATE PROCEDURE p() BEGIN ATOMIC DELETE FROM t; END\nCALL p()",
                "create Procedure p; CallProcedure; Delete t",
            ),
            ("DO LANGUAGE plperl $$ DELETE FROM t $$", "Unknown"),
        ],
    );
}

#[test]
fn mysql_statements() {
    runs(
        Mysql,
        &[
            (
                "ALTER TABLE t CHANGE a `key` varchar(5) CHARACTER SET latin1 NOT NULL DEFAULT '' AFTER b",
                "alter Table t: a becomes key varchar(5) Charset+NotNull+Default+Other",
            ),
            (
                "ALTER TABLE t ADD (a int, b int), ADD FULLTEXT KEY f (a), DROP PRIMARY KEY, DROP FOREIGN KEY k",
                "alter Table t: add a int, add b int, Fulltext f(a), drop constraint PRIMARY, drop constraint k",
            ),
            (
                "ALTER ONLINE TABLE t WAIT 1 ENGINE = InnoDB DEFAULT CHARSET latin1, LOCK=NONE PARTITION BY KEY (a, b)",
                "alter Table t: engine=InnoDB charset=latin1, Lock, PartitionBy",
            ),
            ("ALTER TABLE t DROP PARTITION a, b", "alter Table t: EmptyPartitions"),
            ("DROP INDEX i ON t", "drop Index i t"),
            ("UPDATE LOW_PRIORITY t, u x SET x.a = 1", "update u a"),
            ("UPDATE t JOIN (SELECT id FROM u WHERE a SOUNDS LIKE b) x USING (id) SET t.a = 1", "update t a"),
            ("DELETE FROM x USING t AS x JOIN u USING (id)", "Delete t"),
            ("INSERT IGNORE t SET a = 1\nREPLACE t (SELECT * FROM u, v)", "insert t Skip; insert t Replace u,v"),
            ("INSERT INTO t SELECT a FROM u JOIN v ON u.a = v.a ON DUPLICATE KEY UPDATE a = 1", "insert t Update u,v"),
            ("LOAD DATA LOCAL INFILE 'x' REPLACE INTO TABLE t", "insert t Replace"),
            ("SET @@session.sql_mode = '', NAMES utf8", "set sql_mode=; set names=utf8"),
            ("SET STATEMENT max_statement_time = 1 FOR DELETE FROM t", "set max_statement_time=1; Delete t"),
            ("GRANT SELECT ON shop.* TO 'a'@'%', b", "grant select Database shop to a@%,b@%"),
            (
                "/*!50003 CREATE*/ /*!50017 DEFINER=a@b*/ /*!50003 TRIGGER x AFTER INSERT ON t FOR EACH ROW DELETE FROM u */",
                "create Trigger x t",
            ),
            ("SET @s = 'DELETE FROM t'\nPREPARE p FROM @s\nEXECUTE p", "set @s=DELETE FROM t; Delete t"),
            ("EXECUTE IMMEDIATE CONCAT('DELETE FROM t WHERE id = ', @id)", "Unknown; Delete t"),
            (
                "CREATE PROCEDURE p(n int) MODIFIES SQL DATA own: BEGIN DECLARE EXIT HANDLER FOR NOT FOUND, 1205 TRUNCATE u; \
                 l: REPEAT IF(n > 1) THEN DELETE FROM t LIMIT 1; END IF; UNTIL n END REPEAT l; END\nCALL p(1)",
                "create Procedure p; CallProcedure; Truncate u; Delete t",
            ),
        ],
    );
}

#[test]
fn the_authors_text_is_kept_without_the_comments_around_it() {
    for flavour in [Postgres, Mysql] {
        let parse = |sql| Dialect(flavour).parse(sql).operation;
        let Operation::Update(it) = parse("UPDATE s.T x SET a = CAST(x.B AS char) -- a\nWHERE (a /* b */ > 1) -- c")
        else {
            panic!()
        };
        assert_eq!((&*it.rows.table.text, &*it.rows.head), ("s.T", "UPDATE s.T x SET a = CAST(x.B AS char)"));
        assert_eq!(it.rows.condition.unwrap().text, "(a /* b */ > 1)");
        assert_eq!((it.rows.alias.unwrap().name, it.assignments[0].value.column.as_deref()), ("x".into(), Some("b")));
        let Operation::AlterTable(it) = parse("ALTER TABLE t ADD CONSTRAINT c CHECK (a > 0) , -- a\n DROP b;") else {
            panic!()
        };
        let Alteration::AddConstraint(check) = &it.actions[0].kind else { panic!() };
        assert_eq!([&it.head, &check.definition, &it.actions[1].text], ["ALTER TABLE t", "CHECK (a > 0)", "DROP b"]);
    }
}

#[test]
fn a_long_statement_is_read_to_its_end() {
    let rows = vec!["(1, 'on conflict')"; 100_000].join(", ");
    let ids = format!("DELETE FROM t WHERE id IN ({})", vec!["1"; 15_000].join(", "));
    for (flavour, clause) in
        [(Postgres, "ON CONFLICT (a) DO UPDATE SET a = 1"), (Mysql, "ON DUPLICATE KEY UPDATE a = 1")]
    {
        let [plain, upsert] = ["", clause].map(|clause| format!("INSERT INTO t VALUES {rows} {clause}"));
        runs(flavour, &[(&plain, "insert t Fail"), (&upsert, "insert t Update"), (&ids, "Delete t")]);
    }
}

#[test]
fn no_depth_overflows_the_stack() {
    let nested =
        [("(", ")"), ("NOT ", ""), ("1 + ", ""), ("CASE WHEN ", " THEN 1 END"), ("(SELECT ", ")"), ("f(", ")")];
    for (flavour, (open, close)) in [Postgres, Mysql].into_iter().flat_map(|it| nested.map(|pair| (it, pair))) {
        let sql = format!("UPDATE t SET a = {}1{}", open.repeat(1000), close.repeat(1000));
        assert_eq!(variant(&Dialect(flavour).parse(&sql).operation), "Update", "{open}");
    }
    assert_eq!(Dialect(Postgres).parse(&format!("SELECT {}", "(".repeat(60_000))).operation, Operation::Unknown);
}
