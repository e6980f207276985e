//! Times the decision alone, from a parsed request head to the verdict.

#![allow(clippy::unwrap_used)]

#[path = "../fuzz_checks/gate.rs"]
mod gate;

use std::hint::black_box;
use std::time::Instant;

use gate::{TOKEN, genuine_cookie, permit};
use http::Method;
use tokengate::internals::{AccessRequest, Headers, Target};

const CALLS: u32 = 500_000;
const ROUNDS: usize = 9;

fn main() {
    for (name, decide) in decisions() {
        let mut nanos: [u128; ROUNDS] = std::array::from_fn(|_| {
            let started = Instant::now();
            (0..CALLS).for_each(|_| assert!(black_box(decide())));
            (started.elapsed() / CALLS).as_nanos()
        });
        nanos.sort_unstable();
        println!("The decision for a {name}: {} ns", nanos[ROUNDS / 2]);
    }
}

/// Each makes one decision, and says whether it allowed the request.
fn decisions() -> [(&'static str, impl Fn() -> bool); 2] {
    let by = |name: &'static str, value: String| {
        let mut headers = Headers::default();
        headers.append("host", "localhost:8080");
        headers.append(name, value);
        move || {
            permit(AccessRequest::new(Target::Service, Method::GET, b"/api/v1/query", &headers), &headers)
                .is_some()
        }
    };
    [("Bearer", by("authorization", format!("Bearer {TOKEN}"))), ("cookie", by("cookie", genuine_cookie()))]
}
