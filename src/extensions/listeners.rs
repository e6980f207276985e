//! Where the features' part in listening is registered.

use std::io;
use std::sync::Arc;

use rustls::ServerConfig;

use crate::config::Tls;
use crate::runtime::Runtime;

/// Once the listeners are open.
pub fn start(runtime: &Runtime) -> io::Result<()> {
    #[cfg(feature = "acme")]
    super::acme::renewal::start(runtime)?;
    Ok(())
}

pub fn tls_settings(runtime: &Runtime, tls: &Tls) -> Option<Arc<ServerConfig>> {
    match tls {
        Tls::FromFiles(settings) => Some(settings.clone()),
        #[cfg(feature = "acme")]
        Tls::Automatic => super::acme::resolver::settings(runtime),
        #[cfg(not(feature = "acme"))]
        Tls::Automatic => None,
    }
}
