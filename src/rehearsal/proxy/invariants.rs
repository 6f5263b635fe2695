//! What must hold of the wire readers for any bytes at all. The property test and the fuzzer in `fuzz/` both come here.

use super::wire::{Answer, Request, Wire};
use super::{MysqlWire, PostgresWire};
use crate::model::Flavour;
use crate::rehearsal::command::{recorded_migration, sent_statements};
use crate::sql::Dialect;

/// Divides the input into turns, of the client first and then of the server.
const TURN: u8 = 0xA5;

/// What is read does not depend on how the bytes arrive, and no answer is for more requests than were sent.
pub fn of_wire(bytes: &[u8]) {
    type NewWire = fn() -> Box<dyn Wire>;
    let wires: [(Flavour, NewWire); 3] = [
        (Flavour::Postgres, || Box::new(PostgresWire::new(|_| true))),
        (Flavour::Mysql, || Box::new(MysqlWire::new(|_| true, false))),
        (Flavour::Mariadb, || Box::new(MysqlWire::new(|_| true, true))),
    ];
    for (flavour, wire) in wires {
        let (requests, answers) = read(wire(), bytes, usize::MAX);
        let (in_pieces, answers_in_pieces) = read(wire(), bytes, 1);
        assert!(requests == in_pieces && answers == answers_in_pieces);
        assert!(answers.iter().map(|answer| answer.requests).sum::<usize>() <= requests.len());
        for request in requests {
            for statement in sent_statements(flavour, &request.sql) {
                recorded_migration(Dialect(flavour), &statement, &request.parameters);
                assert!(statement.excerpt.lines().count() <= 7);
            }
        }
    }
}

fn read(mut wire: Box<dyn Wire>, bytes: &[u8], at_once: usize) -> (Vec<Request>, Vec<Answer>) {
    let (mut requests, mut answers, mut buffers) = (Vec::new(), Vec::new(), [Vec::new(), Vec::new()]);
    for (turn, bytes) in bytes.split(|byte| *byte == TURN).enumerate() {
        for piece in bytes.chunks(at_once) {
            let buffer = &mut buffers[turn % 2];
            buffer.extend_from_slice(piece);
            let done = match turn % 2 {
                0 => wire.read_client(buffer, &mut requests),
                _ => wire.read_server(buffer, &mut answers),
            };
            let Ok(done) = done else { return (requests, answers) };
            buffer.drain(..done);
        }
    }
    (requests, answers)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;
    use crate::support::seeded::seeded;

    fn postgres(kind: u8, body: &[u8]) -> Vec<u8> {
        [&[kind][..], &(body.len() as u32 + 4).to_be_bytes(), body].concat()
    }

    fn mysql(body: &[u8]) -> Vec<u8> {
        [&(body.len() as u32).to_le_bytes()[..], body].concat()
    }

    /// Messages of each protocol, in turns.
    fn dialogues() -> [Vec<Vec<u8>>; 2] {
        let postgres = vec![
            postgres(b'P', b"\0INSERT INTO schema_migrations (version) VALUES ($1)\0\0\0"),
            postgres(b'B', b"\0\0\0\x01\0\x01\0\x01\0\0\0\x08\0\0\0\0\0\0\x01\x01\0\0"),
            postgres(b'E', b"\0\0\0\0\0"),
            postgres(b'S', b""),
            vec![TURN],
            postgres(b'C', b"INSERT 0 1\0"),
            postgres(b'Z', b"T"),
        ];
        let mysql = vec![
            mysql(b"\x16INSERT INTO migrations (migration) VALUES (?)"),
            vec![TURN],
            mysql(b"\0\x07\0\0\0\0\0\x01\0\0\0\0"),
            mysql(b"\x03def"),
            vec![TURN],
            mysql(b"\x17\x07\0\0\0\0\x01\0\0\0\0\x01\xFD\0\x03257"),
            vec![TURN],
            mysql(b"\0\x01\0\x01\0\0\0"),
        ];
        [postgres, mysql]
    }

    #[test]
    fn a_prepared_write_to_the_history_names_its_migration() {
        let wires: [(Flavour, Box<dyn Wire>); 2] = [
            (Flavour::Postgres, Box::new(PostgresWire::new(|_| true))),
            (Flavour::Mysql, Box::new(MysqlWire::new(|_| true, false))),
        ];
        for ((flavour, wire), dialogue) in wires.into_iter().zip(dialogues()) {
            let (requests, answers) = read(wire, &dialogue.concat(), 3);
            let statement = sent_statements(flavour, &requests[0].sql).remove(0);
            assert_eq!(recorded_migration(Dialect(flavour), &statement, &requests[0].parameters).unwrap().name, "257");
            let answer = Answer { requests: 1, rows: vec![1], in_transaction: Some(true), ..Answer::default() };
            assert_eq!(answers.last(), Some(&answer));
        }
    }

    /// Simple queries, errors, `COPY`, result sets and `LOAD DATA LOCAL`.
    fn other_dialogues() -> [Vec<Vec<u8>>; 2] {
        let postgres = vec![
            postgres(b'Q', b"UPDATE alembic_version SET version_num='b' WHERE version_num = 'a'; DO $$ f(1) $$\0"),
            postgres(b'P', b"a\0COPY t FROM STDIN\0\0\0"),
            postgres(b'B', b"\0a\0\0\0\0\0\0\0"),
            postgres(b'E', b"\0\0\0\0\0"),
            postgres(b'S', b""),
            vec![TURN],
            postgres(b'E', b"SERROR\0C42P01\0\0"),
            postgres(b'Z', b"I"),
            postgres(b'G', b"\0\0\0"),
            vec![TURN],
            postgres(b'd', b"1\n"),
            postgres(b'c', b""),
            postgres(b'C', b"Sa\0"),
        ];
        let mysql = vec![
            mysql(b"\x03DELETE s.* FROM schema_migrations s WHERE s.version = CAST(7 AS signed); SELECT 1"),
            mysql(b"\x03LOAD DATA LOCAL INFILE 'a' INTO TABLE t"),
            vec![TURN],
            mysql(b"\x01"),
            mysql(b"\x03def"),
            mysql(b"\xFE\0\0\x02\0\0\0"),
            mysql(b"\x011"),
            mysql(b"\xFE\0\0\x0A\0\0\0"),
            mysql(b"\xFF\x7A\x04#42S02"),
            mysql(b"\xFBa"),
            vec![TURN],
            mysql(b"1\n"),
            mysql(b""),
        ];
        [postgres, mysql]
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 1000, ..seeded() })]

        #[test]
        fn they_hold_for_any_order_of_messages_and_any_damage(
            messages in select([dialogues(), other_dialogues()].concat()).prop_flat_map(|all| {
                prop_oneof![Just(all.clone()), prop::collection::vec(select(all), 0..16)]
            }),
            damage in prop::collection::vec(any::<(usize, u8)>(), 0..4),
        ) {
            let mut bytes = messages.concat();
            for (at, byte) in damage {
                if let Some(at) = at.checked_rem(bytes.len()) {
                    bytes[at] = byte;
                }
            }
            of_wire(&bytes);
        }
    }
}
