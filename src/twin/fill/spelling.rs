//! How each engine spells the SQL that generates rows.

use std::ops::Range;

use crate::model::Family;
use crate::sql::Dialect;

/// MySQL has no `generate_series`, so each session gets a table of this many numbers.
pub const NUMBERS: u64 = 50_000;

/// The functions' text arguments are SQL.
pub struct Spelling {
    /// A table that is filled again must not be stopped by the foreign keys that have been added by then.
    pub session_setup: &'static str,
    /// A query for at most [`NUMBERS`] numbers, as `n`.
    pub numbers: fn(Range<u64>) -> String,
    /// The operator that divides integers.
    pub divided_by: &'static str,
    /// A number where a function wants a 32-bit one.
    pub as_int: fn(&str) -> String,
    /// Any value where a function wants text.
    pub as_text: fn(&str) -> String,
    /// A number as so many hexadecimal digits.
    pub hex: fn(number: &str, digits: u64) -> String,
    pub unhex: fn(digits: &str) -> String,
    /// A number's hash, as 32 hexadecimal digits.
    pub hash: fn(number: &str) -> String,
    /// Counts from 0.
    pub nth: fn(index: &str, list: &str) -> String,
    pub concat: fn(&[String]) -> String,
    pub overlay: fn(text: &str, new: &str, at: u8, replaced: u8) -> String,
    /// Its argument is ASCII with no quote or backslash. Text in UTF-8 is cut by counting from its start, and this is not.
    pub ascii_constant: fn(&str) -> String,
    pub ascii_as_text: fn(&str) -> String,
    pub text_as_bytes: fn(&str) -> String,
    /// Its argument is hexadecimal digits.
    pub bytes_constant: fn(&str) -> String,
    pub repeat_bytes: fn(bytes: &str, times: u64) -> String,
    pub date: fn(days_since_1970: &str) -> String,
    pub time: fn(seconds: &str) -> String,
    pub interval: fn(seconds: &str) -> String,
}

pub fn spelling(dialect: Dialect) -> &'static Spelling {
    match dialect.family() {
        Family::Postgres => &POSTGRES,
        Family::Mysql => &MYSQL,
    }
}

const POSTGRES: Spelling = Spelling {
    session_setup: "SET session_replication_role = replica",
    numbers: |Range { start, end }| format!("SELECT generate_series({start}::bigint, {end} - 1) AS n"),
    divided_by: "/",
    as_int: |number| format!("({number})::int"),
    as_text: |value| format!("({value})::text"),
    hex: |number, digits| format!("lpad(to_hex({number}), {digits}, '0')"),
    unhex: |digits| format!("decode({digits}, 'hex')"),
    hash: |number| format!("md5(({number})::text)"),
    nth: |index, list| format!("(ARRAY[{list}])[1 + {index}]"),
    concat: |parts| format!("({})", parts.join(" || ")),
    overlay: |text, new, at, replaced| format!("overlay({text} PLACING {new} FROM {at} FOR {replaced})"),
    ascii_constant: |text| format!("bytea '{text}'"),
    ascii_as_text: |ascii| format!("encode({ascii}, 'escape')"),
    text_as_bytes: |text| format!("decode({text}, 'escape')"),
    bytes_constant: |digits| format!("bytea '\\x{digits}'"),
    repeat_bytes: |bytes, times| format!("decode(repeat(encode({bytes}, 'hex'), {times}), 'hex')"),
    date: |days| format!("DATE '1970-01-01' + {days}::int"),
    time: |seconds| format!("TIME '00:00' + {seconds} * INTERVAL '1s'"),
    interval: |seconds| format!("{seconds} * INTERVAL '1s'"),
};

const MYSQL: Spelling = Spelling {
    session_setup: r"
        CREATE TEMPORARY TABLE migration_gate_numbers (n BIGINT PRIMARY KEY)
        WITH RECURSIVE up AS (SELECT 0 AS n UNION ALL SELECT n + 1 FROM up WHERE n < 249)
        SELECT a.n * 250 + b.n AS n FROM up a, up b WHERE a.n < 200 ORDER BY 1;
        SET sql_mode = 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO'",
    numbers: |Range { start, end }| {
        format!("SELECT n + {start} AS n FROM migration_gate_numbers WHERE n < {}", end - start)
    },
    divided_by: "DIV",
    as_int: str::to_owned,
    as_text: str::to_owned,
    hex: |number, digits| format!("LPAD(LOWER(HEX({number})), {digits}, '0')"),
    unhex: |digits| format!("UNHEX({digits})"),
    // MySQL 9.6 moved MD5() into a component.
    hash: |number| format!("LEFT(SHA2({number}, 256), 32)"),
    nth: |index, list| format!("ELT(1 + {index}, {list})"),
    concat: |parts| format!("CONCAT({})", parts.join(", ")),
    overlay: |text, new, at, replaced| format!("INSERT({text}, {at}, {replaced}, {new})"),
    ascii_constant: |text| format!("_ascii'{text}'"),
    ascii_as_text: str::to_owned,
    text_as_bytes: str::to_owned,
    bytes_constant: |digits| format!("X'{digits}'"),
    repeat_bytes: |bytes, times| format!("repeat({bytes}, {times})"),
    date: |days| format!("DATE '1970-01-01' + INTERVAL {days} DAY"),
    time: |seconds| format!("SEC_TO_TIME({seconds})"),
    interval: |seconds| format!("INTERVAL {seconds} SECOND"),
};
