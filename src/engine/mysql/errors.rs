//! What the servers' error numbers mean. From 4000 on, MySQL and MariaDB give the same numbers to different errors.

use mysql_async::ServerError;

use crate::engine::{Author, ErrorKind, QueryFault, Redactor, Rejection};

/// The server is shutting down, or has ended a session that was killed, idle or too large.
pub fn ends_the_session(code: u16, is_mariadb: bool) -> bool {
    if is_mariadb { matches!(code, 1053 | 1927) } else { matches!(code, 1053 | 3169 | 4031 | 4081 | 4082) }
}

pub fn rejection(error: &ServerError, is_mariadb: bool, redactor: &Redactor) -> Rejection {
    let ServerError { code, message, state } = error;
    let cause = match code {
        1213 | 3058 => ErrorKind::Deadlock,
        1205 | 3572 => ErrorKind::LockTimeout,
        1317 => ErrorKind::Cancelled,
        1044 | 1142 | 1143 | 1227 | 1370 => ErrorKind::Denied,
        1021 | 1037 | 1038 | 1040 | 1041 | 1114 | 1135 | 1203 | 1206 | 1878 | 3675 => ErrorKind::Resources,
        // InnoDB has only this generic error for a file that it cannot extend.
        1030 if message.contains("error 168") => ErrorKind::Resources,
        _ if message.contains("No space left on device") => ErrorKind::Resources,
        1138 | 1265 | 1300 | 1366 | 1411 | 1526 | 1977 | 3751 | 3819 | 3854 => ErrorKind::Data,
        _ if state.starts_with("22") || state.starts_with("23") => ErrorKind::Data,
        _ => ErrorKind::Other,
    };
    let hidden = redactor.redact(message, Author::on_mysql(*code, state));
    let line = message.rsplit_once("' at line ").and_then(|(_, line)| line.parse::<usize>().ok());
    Rejection {
        sqlstate: state.clone(),
        message: format!("error {code}: {hidden}"),
        unredacted: message.clone(),
        full_message: format!("error {code}: {message}"),
        cause,
        fault: fault(error, cause, is_mariadb),
        lines_down: line.map_or(0, |line| line.saturating_sub(1)),
    }
}

fn fault(error: &ServerError, cause: ErrorKind, is_mariadb: bool) -> QueryFault {
    match error.code {
        1048 | 1364 | 1423 => QueryFault::Required,
        1022 | 1062 | 1586 | 1761 | 1762 | 1859 => QueryFault::Duplicate,
        1216 | 1217 | 1451 | 1452 => QueryFault::Reference,
        1265 | 1300 | 1366 | 1411 | 1467 | 1977 | 3751 | 3854 => QueryFault::Type,
        _ if error.state.starts_with("22") => QueryFault::Type,
        1369 | 1526 | 1643 | 1644 | 3819 => QueryFault::Rule,
        4025 if is_mariadb => QueryFault::Rule,
        // A `SIGNAL` may choose its number.
        _ if error.state.starts_with("45") => QueryFault::Rule,
        1028 | 1969 | 3024 => QueryFault::Transient,
        // The row or the table is newer than the transaction's snapshot, and the server asks for another try.
        1020 | 1412 | 1615 => QueryFault::Transient,
        _ if matches!(
            cause,
            ErrorKind::Deadlock | ErrorKind::LockTimeout | ErrorKind::Cancelled | ErrorKind::Resources
        ) =>
        {
            QueryFault::Transient
        }
        _ => QueryFault::Shape,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(code: u16, state: &str, is_mariadb: bool) -> (ErrorKind, QueryFault) {
        let found = rejection(
            &ServerError { code, message: String::new(), state: state.into() },
            is_mariadb,
            &Redactor::default(),
        );
        (found.cause, found.fault)
    }

    #[test]
    fn a_number_is_read_as_its_own_flavour_means_it() {
        assert!(ends_the_session(4031, false) && !ends_the_session(4031, true));
        assert_eq!(read(4025, "23000", true), (ErrorKind::Data, QueryFault::Rule));
        assert_eq!(read(4025, "HY000", false), (ErrorKind::Other, QueryFault::Shape));
    }

    #[test]
    fn only_what_no_retry_and_no_other_value_mends_is_held_against_the_schema() {
        assert_eq!(read(1020, "HY000", true).1, QueryFault::Transient);
        assert_eq!(read(1412, "HY000", false).1, QueryFault::Transient);
        assert_eq!(read(30001, "45000", false).1, QueryFault::Rule);
        assert_eq!(read(1054, "42S22", false).1, QueryFault::Shape);
    }
}
