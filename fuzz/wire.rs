#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| migration_gate::invariants::of_wire(bytes));
