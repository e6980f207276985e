//! Outgoing connections: TCP, TLS, and an HTTP client for the gate's own requests.

mod http_client;
mod lenient_verifier;
mod socket;
pub mod tls;

pub use self::http_client::fetch;
pub use self::socket::{NetError, Socket, connect, dial, set_socket_options};
