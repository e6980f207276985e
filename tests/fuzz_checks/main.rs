//! What must hold inside the library, for any input. `tests/fuzz` runs the same checks under libFuzzer.

#![allow(clippy::unwrap_used)]

mod credential_sources;
mod frames;
mod gate;
mod parsers;
mod state;
mod wire;

use std::collections::BTreeSet;

use parsers::TARGETS;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

#[test]
fn every_parser_holds_up_under_seeded_mutations() {
    for target in TARGETS {
        let edit =
            (any::<Index>(), 0..4usize, prop_oneof![any::<u8>(), select(&b"/\\.%;,:\"{}[] \r\n=@#?2e5"[..])]);
        let config = Config {
            cases: 1500,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..Config::default()
        };
        let result = TestRunner::new(config).run(
            &(select((target.seeds)()), prop::collection::vec(edit, 0..4)),
            |(seed, edits)| {
                let mut input = seed;
                for (place, length, byte) in edits {
                    let start = place.index(input.len());
                    input.splice(start..(start + length).min(input.len()), [byte]);
                }
                (target.check)(&input);
                Ok(())
            },
        );
        assert!(result.is_ok(), "{}: {result:?}", target.name);
    }
}

#[test]
fn the_table_that_the_tests_walk_has_every_route() {
    let rows = include_str!("../routes.txt").lines().filter(|line| !line.starts_with('#'));
    let walked: BTreeSet<&str> = rows.filter_map(|row| row.split(' ').next()).collect();
    assert_eq!(
        walked,
        tokengate::internals::registry().take_router().routes.iter().map(|route| route.path).collect()
    );
}
