//! HTTP/1.1 on the wire, for both sides of the proxy. httparse reads the heads; the framing of bodies is here.
//!
//! Each message is taken apart and written anew, with framing headers that say how its body is really written,
//! so the next hop cannot see another message in it than the gate did.

mod compose;
mod decoder;
mod mend;
mod outgoing;
mod parse;
mod reader;
mod terms;

pub use self::{compose::*, decoder::*, outgoing::*, parse::*, reader::*, terms::*};
