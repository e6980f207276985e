//! Where the features that judge a request by its body are registered: what a service has of them, and what a question.

pub type Tools = super::mcp::tools::Tools;
pub type Calls = super::mcp::calls::Calls;

#[cfg(feature = "oauth")]
pub const LEGACY_SSE_PATHS: [&str; 3] = super::mcp::tools::LEGACY_SSE_PATHS;
