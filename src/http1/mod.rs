//! The HTTP/1.1 codec (RFC 9112), for clients and upstreams. httparse parses heads; body framing is done here.
//!
//! To prevent request smuggling (RFC 9112 §11.2), no framing is forwarded as received. Each message is decoded
//! and re-encoded with framing headers that match the body as written, so the next hop sees the same message
//! boundaries as the gate.

mod decoder;
mod encoder;
mod head_encoder;
mod lenient;
mod parse;
mod reader;
#[cfg(test)]
mod tests;
mod types;

pub use self::decoder::Decoder;
pub use self::encoder::{Encoder, FORBIDDEN_TRAILERS, SendError};
pub use self::head_encoder::{ResponseContext, with_date};
pub use self::parse::{Parse, ParsedRequest, ParsedResponse};
pub use self::reader::{BODY_READ_SIZE, Reader, poll_append, split};
pub use self::types::{
    Framing, MAX_TRAILERS, Malformed, ReadError, ResponseHead, Writer, allows_body, yield_batch,
};
