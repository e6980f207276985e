//! Resolves a resource indicator (RFC 8707) to the service and paths that a grant covers.

use super::settings::OauthConfig;
use crate::config::{Config, DEFAULT_SERVICE};
use crate::extensions::mcp::{LEGACY_SSE_PATHS, Tools};
use crate::message::BaseUrl;
use crate::policy::PathPrefix;

const MAX_LEN: usize = 512;

pub struct Resource {
    /// `None` stands for `default`.
    pub service: Option<Box<str>>,
    /// The resource's path, in each form that a request to the gate may use.
    pub paths: Vec<PathPrefix>,
}

impl Resource {
    /// `None` unless `url` is on this gate.
    pub fn find(config: &Config, url: &str) -> Option<Self> {
        let issuer = &config.extensions.get::<OauthConfig>()?.issuer;
        let is_plain = url.len() <= MAX_LEN && url.bytes().all(|byte| byte.is_ascii_graphic());
        let (origin, path) =
            BaseUrl::split(url).filter(|(origin, _)| is_plain && origin.https == issuer.https)?;
        let paths = match origin.authority == issuer.authority {
            true => paths_under(&issuer.path, path)?,
            false if config.serves_host(&origin, None) => vec![prefix(path)?],
            false => return None,
        };
        let services = paths.iter().map(|path| config.service_at(&origin, path.as_bytes()).ok());
        let named = services.collect::<Option<Vec<_>>>()?.into_iter().flatten().next();
        if named.map_or(origin.authority != issuer.authority, |service| service.is_default()) {
            return None;
        }
        Some(Self { service: named.map(|service| service.name.clone()), paths })
    }

    /// The resource's paths, plus the paths to which the legacy SSE transport posts, and the MCP server's other
    /// endpoints.
    pub fn with_related_paths(self, config: &Config) -> Vec<PathPrefix> {
        let [stream, posts @ ..] = LEGACY_SSE_PATHS;
        let parents =
            self.paths.iter().filter_map(|path| path.to_string().strip_suffix(stream).map(String::from));
        let mut others: Vec<String> =
            parents.flat_map(|parent| posts.map(|post| format!("{parent}{post}"))).collect();
        if let Some(service) = config.services.get(self.service.as_deref().unwrap_or(DEFAULT_SERVICE)) {
            let named = Tools::of(service).into_iter().flat_map(|tools| &tools.named);
            let named: Vec<String> = named.map(|path| format!("{}{path}", service.stripped())).collect();
            if self.paths.iter().any(|path| named.contains(&path.to_string())) {
                others.extend(named);
            }
        }
        self.paths.into_iter().chain(others.iter().filter_map(|path| prefix(path))).collect()
    }
}

/// A proxy in front may strip the gate's base path, so `path` counts both with and without `base`.
fn paths_under(base: &str, path: &str) -> Option<Vec<PathPrefix>> {
    let below = path.strip_prefix(base).filter(|below| below.is_empty() || below.starts_with('/'))?;
    let (whole, stripped) = (prefix(path)?, prefix(below)?);
    // If the stripped form overlaps the base path, it would also cover the unstripped form of other resources.
    let overlaps =
        stripped.depth() > 0 && (stripped.covers(base.as_bytes()) || prefix(base)?.covers(below.as_bytes()));
    Some(if overlaps { vec![whole] } else { vec![whole, stripped] })
}

fn prefix(path: &str) -> Option<PathPrefix> {
    PathPrefix::parse(if path.is_empty() { "/" } else { path }).ok()
}
