//! The `server` section.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use ipnet::IpNet;

use super::{Field, Result};
use crate::message::{BaseUrl, parse_base_path};
use crate::policy::parse_network;

const DEFAULT_LISTEN: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 8080);

pub struct ServerConfig {
    pub listen: SocketAddr,
    pub public_url: Option<BaseUrl>,
    pub mount: String,
    pub trusted_proxies: Vec<IpNet>,
    pub state: Option<StateBackend>,
    pub access_log: bool,
    /// Seconds that open requests get to finish after SIGTERM.
    pub drain_timeout: u64,
    #[cfg(feature = "cli")]
    pub tls: Option<super::tls::Tls>,
}

#[derive(Clone, PartialEq)]
pub enum StateBackend {
    Directory(PathBuf),
    #[cfg(feature = "postgres")]
    Database(std::sync::Arc<super::DatabaseUrl>),
}

impl StateBackend {
    fn read(server: &Field<'_>) -> Result<Option<Self>> {
        let url_file = server.get("state_url_file");
        match (server.get("state_dir").path()?, url_file.is_set()) {
            (directory, false) => Ok(directory.map(Self::Directory)),
            (Some(_), true) => Err(url_file
                .error("the state has one home; remove server.state_dir, after `tokengate state export`")),
            #[cfg(feature = "postgres")]
            (None, true) => Ok(super::DatabaseUrl::read(&url_file)?.map(|url| Self::Database(url.into()))),
            #[cfg(not(feature = "postgres"))]
            (None, true) => Err(url_file
                .error("this build lacks the postgres feature; build with it, or use server.state_dir")),
        }
    }

    pub fn key(&self) -> &'static str {
        if self.is_database() { "server.state_url_file" } else { "server.state_dir" }
    }

    pub fn is_database(&self) -> bool {
        !matches!(self, Self::Directory(_))
    }
}

impl ServerConfig {
    pub fn read(section: Field<'_>) -> Result<Self> {
        let section = section.section(
            "listen public_url mount trusted_proxies state_dir state_url_file tls access_log drain_timeout",
        )?;
        let loopback = || ["127.0.0.0/8", "::1/128"].into_iter().flat_map(parse_network).collect();
        Ok(Self {
            listen: section.get("listen").parse(parse_listen)?.unwrap_or(DEFAULT_LISTEN),
            public_url: section.get("public_url").parse(BaseUrl::parse)?,
            mount: section.get("mount").parse(parse_base_path)?.unwrap_or_default(),
            trusted_proxies: section.get("trusted_proxies").list(parse_network)?.unwrap_or_else(loopback),
            state: StateBackend::read(&section)?,
            access_log: section.get("access_log").flag(false)?,
            drain_timeout: section.get("drain_timeout").duration(25)?,
            #[cfg(feature = "cli")]
            tls: super::tls::read_server(section.get("tls"))?,
        })
    }

    /// Puts back what only a restart can change, and names the keys that differed.
    pub fn retain_restart_only(&mut self, running: &Self) -> Vec<&'static str> {
        let mut differing = Vec::new();
        if std::mem::replace(&mut self.listen, running.listen) != running.listen {
            differing.push("server.listen");
        }
        if self.state != running.state && !(self.has_database() && running.has_database()) {
            differing.extend(
                std::mem::replace(&mut self.state, running.state.clone())
                    .as_ref()
                    .or(running.state.as_ref())
                    .map(StateBackend::key),
            );
        }
        #[cfg(feature = "cli")]
        if self.tls.is_some() != running.tls.is_some() {
            self.tls.clone_from(&running.tls);
            differing.push("server.tls");
        }
        differing
    }

    pub fn has_database(&self) -> bool {
        self.state.as_ref().is_some_and(StateBackend::is_database)
    }

    /// The sub-path that browsers see the site under; empty for none.
    pub fn base_path(&self) -> &str {
        self.public_url.as_ref().map_or("", |url| &url.path)
    }

    pub fn trusts(&self, peer: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(&peer))
    }
}

pub fn parse_listen(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.trim();
    let address = match text.split_once(':') {
        Some(("localhost", port)) => format!("127.0.0.1:{port}"),
        Some(("", port)) => format!("0.0.0.0:{port}"),
        _ => text.to_owned(),
    };
    address
        .parse()
        .or(Err("not an address and port; write it like 127.0.0.1:8080, 0.0.0.0:8080 or [::]:8080"))
}
