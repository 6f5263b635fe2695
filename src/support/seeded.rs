//! The configuration of the property tests.

/// The same cases on every run.
pub fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(90),
        failure_persistence: None,
        ..Default::default()
    }
}
