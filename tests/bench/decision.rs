//! Times the decision alone, from a parsed request head to the verdict.

use std::hint::black_box;
use std::time::Instant;

const CALLS: u32 = 500_000;
const ROUNDS: usize = 9;

fn main() {
    for (name, decide) in tokengate::harness::decisions() {
        let mut nanos: [u128; ROUNDS] = std::array::from_fn(|_| {
            let started = Instant::now();
            (0..CALLS).for_each(|_| assert!(black_box(decide())));
            (started.elapsed() / CALLS).as_nanos()
        });
        nanos.sort_unstable();
        println!("The decision for a {name}: {} ns", nanos[ROUNDS / 2]);
    }
}
