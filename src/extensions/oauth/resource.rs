//! What a grant is for: some paths of one service.

use super::settings::OauthConfig;
use crate::config::{Config, DEFAULT_SERVICE};
use crate::extensions::mcp::{LEGACY_SSE_PATHS, Tools};
use crate::message::BaseUrl;
use crate::policy::PathPrefix;

const MAX_LEN: usize = 512;

pub struct Resource {
    /// `None` stands for `default`.
    pub service: Option<Box<str>>,
    /// As requests to the gate may name it.
    pub paths: Vec<PathPrefix>,
}

impl Resource {
    /// `None` unless `url` is on this gate.
    pub fn find(config: &Config, url: &str) -> Option<Self> {
        let issuer = &config.extensions.get::<OauthConfig>()?.issuer;
        let is_plain = url.len() <= MAX_LEN && url.bytes().all(|byte| byte.is_ascii_graphic());
        let (site, path) = BaseUrl::split(url).filter(|(site, _)| is_plain && site.https == issuer.https)?;
        let paths = match site.authority == issuer.authority {
            true => paths_under(&issuer.path, path)?,
            false => vec![prefix(path).filter(|_| config.has_site(&site, None))?],
        };
        let services = paths.iter().map(|path| config.service_at(&site, path.as_bytes()).ok());
        let named = services.collect::<Option<Vec<_>>>()?.into_iter().flatten().next();
        if named.map_or(site.authority != issuer.authority, |service| service.is_default()) {
            return None;
        }
        Some(Self { service: named.map(|service| service.name.clone()), paths })
    }

    /// Its paths, and those to which the older HTTP+SSE transport posts for a stream there.
    pub fn with_second_paths(self, config: &Config) -> Vec<PathPrefix> {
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

/// A proxy in front may have removed the gate's sub-path, so both count.
fn paths_under(base: &str, path: &str) -> Option<Vec<PathPrefix>> {
    let below = path.strip_prefix(base).filter(|below| below.is_empty() || below.starts_with('/'))?;
    let (whole, stripped) = (prefix(path)?, prefix(below)?);
    // Where the short form overlaps the sub-path, it would also cover other resources in their long form.
    let overlaps =
        stripped.depth() > 0 && (stripped.covers(base.as_bytes()) || prefix(base)?.covers(below.as_bytes()));
    Some(if overlaps { vec![whole] } else { vec![whole, stripped] })
}

fn prefix(path: &str) -> Option<PathPrefix> {
    PathPrefix::parse(if path.is_empty() { "/" } else { path }).ok()
}
