//! Obtains and renews TLS certificates by ACME with the TLS-ALPN-01 challenge (RFC 8737). Each domain has its own
//! certificate, stored in the state.

mod ari;
mod client;
mod renewal;
mod resolver;
mod settings;

use std::io;
use std::sync::{Arc, Mutex};

use self::settings::AcmeConfig;
use crate::config::Config;
use crate::registry::Registry;
use crate::runtime::{Lifecycle, Runtime};
use crate::util::lock;

pub fn register(registry: &mut Registry) {
    registry.sections.global.push(settings::SECTION);
    registry.lifecycles.push(Arc::new(Acme::default()));
}

#[derive(Default)]
struct Acme {
    /// The most recent ACME settings. They are kept if a reload removes them, because turning TLS off takes a restart.
    config: Mutex<Option<Arc<AcmeConfig>>>,
    /// Built on the first connection.
    tls: Mutex<Option<Arc<rustls::ServerConfig>>>,
}

impl Lifecycle for Acme {
    fn on_config(&self, config: &Config) {
        if let Some(acme) = config.extensions.get_shared() {
            *lock(&self.config) = Some(acme);
        }
    }

    fn on_listen(&self, runtime: &Runtime) -> io::Result<()> {
        renewal::start(runtime, |runtime| lock(&runtime.extension::<Self>()?.config).clone())
    }

    fn tls_config(&self, runtime: &Runtime) -> Option<Arc<rustls::ServerConfig>> {
        let mut tls = lock(&self.tls);
        *tls = tls.take().or_else(|| resolver::server_config_for(runtime));
        tls.clone()
    }
}
