//! The ways in to private code that the fuzzer and the benchmark need. It is compiled into the library only for
//! its unit tests and with the private feature `_harness`.

#![allow(clippy::unwrap_used, missing_docs)]

#[cfg(feature = "cli")]
mod frames;
mod parsers;
#[cfg(feature = "cli")]
mod wire;

use std::net::Ipv4Addr;
use std::sync::LazyLock;

use http::Method;

pub use self::parsers::TARGETS;
use crate::config::ConfigLoader;
use crate::credential::{Token, TokenCookie};
use crate::gate::{Client, Peer, Permit, Question, Snapshot, Target, decide};
use crate::headers::Headers;
use crate::state::Stored;

const TOKEN: &str = "tg_0123456789012345678901234567890123456789012";
const NOW: u64 = 1_800_000_000;

/// Knows `TOKEN`, and has the default rule.
static SNAPSHOT: LazyLock<Snapshot> = LazyLock::new(|| {
    let loader =
        ConfigLoader::new().admin_token_hashes(format!("laptop={}", Token::pasted(TOKEN).hash().expose()));
    Snapshot::at_start(loader.load().0.unwrap(), Stored::default()).unwrap()
});

/// Each makes one decision, and says whether it allowed the request.
pub fn decisions() -> [(&'static str, impl Fn() -> bool); 2] {
    let by = |name: &'static str, value: String| {
        let mut headers = Headers::default();
        headers.append("host", "localhost:8080");
        headers.append(name, value);
        move || {
            permit(Question::new(Target::Service, Method::GET, b"/api/v1/query", &headers), &headers)
                .is_some()
        }
    };
    [("Bearer", by("authorization", format!("Bearer {TOKEN}"))), ("cookie", by("cookie", genuine_cookie()))]
}

fn genuine_cookie() -> String {
    let token = Token::pasted(TOKEN);
    let value = TokenCookie::new(&token, NOW).seal(&token.hash(), &SNAPSHOT.config.auth.session.secrets, NOW);
    format!("tokengate_session={value}")
}

fn client(headers: &Headers) -> Client<'_> {
    Client {
        config: &SNAPSHOT.config,
        headers,
        peer: Peer { address: Some(Ipv4Addr::LOCALHOST.into()), tls: false },
    }
}

fn permit(question: Question, headers: &Headers) -> Option<Permit> {
    decide(&SNAPSHOT, question, &client(headers), NOW).ok()
}
