//! Where the features' part in listening is registered.

use std::io;
use std::sync::Arc;

use rustls::ServerConfig;

use crate::config::tls::Tls;
use crate::gate::Gate;

/// Once the listeners are open.
pub fn start(gate: &Gate) -> io::Result<()> {
    #[cfg(feature = "acme")]
    super::acme::keeper::start(gate)?;
    Ok(())
}

pub fn tls_settings(gate: &Gate, tls: &Tls) -> Option<Arc<ServerConfig>> {
    match tls {
        Tls::FromFiles(settings) => Some(settings.clone()),
        #[cfg(feature = "acme")]
        Tls::Automatic => super::acme::shelf::settings(gate),
        #[cfg(not(feature = "acme"))]
        Tls::Automatic => None,
    }
}
