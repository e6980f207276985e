//! HTTP/1.1 on the wire, for both sides of the proxy. httparse reads the heads; the framing of bodies is here.
//!
//! Each message is taken apart and written anew, with framing headers that say how its body is really written,
//! so the next hop cannot see another message in it than the gate did.

mod decoder;
mod encoder;
mod head_encoder;
mod lenient;
mod parse;
mod reader;
mod types;

pub use self::decoder::Decoder;
pub use self::encoder::{Encoder, NEVER_TRAILERS, SendError};
pub use self::head_encoder::{ResponseContext, with_date};
pub use self::parse::{Parse, ParsedRequest, ParsedResponse};
pub use self::reader::{BODY_READ, Reader, poll_append, split};
pub use self::types::{
    Framing, MAX_TRAILERS, Malformed, ReadError, ResponseHead, Writer, allows_body, yield_batch,
};
