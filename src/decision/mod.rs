//! The one decision, and all that it looks at. Nothing here reads a file or a clock.

mod address;
mod caller;
pub mod carriers;
mod client;
pub mod cookies;
mod decide;
mod identify;
pub mod identity_headers;
pub mod names;
mod question;
mod refusal;
mod remedy;
mod site;
mod snapshot;

pub use self::{caller::*, client::*, decide::*, identify::*, question::*, refusal::*, site::*, snapshot::*};
