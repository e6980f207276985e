//! The head of a request, however it came in.

mod head;
mod headers;
mod uri;

pub use self::{head::*, headers::*, uri::*};
