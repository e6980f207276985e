//! The head of a request, however it came in.

mod head;
mod headers;
pub mod uri;

pub use self::head::Head;
pub use self::headers::{Headers, split_list};
