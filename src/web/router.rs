//! The router for the gate's built-in routes: finds the route for a request path.

use std::sync::Arc;

use super::{LoginMethod, Route};
use crate::auth::{ClientInfo, Mount};
use crate::config::{Config, ServerConfig};

const WELL_KNOWN: &str = "/.well-known/";

/// All built-in routes, and the login methods that their pages offer.
pub struct Router {
    pub routes: Vec<Route>,
    pub login_methods: Vec<Arc<dyn LoginMethod>>,
    /// Indexes into `routes`, grouped by path length. This makes a miss cheap, and most requests match no route.
    by_length: Vec<Vec<usize>>,
    /// The routes that accept a suffix: each route's fixed prefix, and its index.
    with_suffix: Vec<(&'static str, usize)>,
}

/// A route, and the suffix that follows its path in the request.
pub type RouteMatch<'r, 'p> = (&'r Route, &'p [u8]);

impl Router {
    pub fn new(routes: Vec<Route>, login_methods: Vec<Arc<dyn LoginMethod>>) -> Self {
        let longest = routes.iter().map(|route| route.path.len()).max().unwrap_or(0);
        let (mut by_length, mut with_suffix) = (vec![Vec::new(); longest + 1], Vec::new());
        for (index, route) in routes.iter().enumerate() {
            match route.suffix {
                None => by_length[route.path.len()].push(index),
                Some(_) => with_suffix.push((route.path.split('{').next().unwrap_or_default(), index)),
            }
        }
        Self { routes, login_methods, by_length, with_suffix }
    }

    /// A proxy in front may or may not have removed `public_url`'s sub-path, so a route is found either way.
    pub fn find<'p>(&self, client: &ClientInfo<'_>, path: &'p [u8]) -> Option<RouteMatch<'_, 'p>> {
        let (config, mount, plain) = (client.config, client.mount(), Mount::plain(client.config));
        let is_moved = mount.mount.len() != plain.mount.len() || mount.base.len() != plain.base.len();
        let found = self.find_at(config, mount, path);
        if found.is_some() || !is_moved {
            return found;
        }
        // A forward-auth request carries the `Host` of the service that it asks about. If it were proxied to that
        // service, a 200 from there would read as "allowed".
        let is_forward_auth =
            |route: &Route| route.forward_auth.is_some_and(|mode| mode.is_indicated_by(client.headers));
        self.find_at(config, plain, path).filter(|(route, _)| is_forward_auth(route))
    }

    /// Whether a built-in route shadows the upstream's `path`, which setting `server.mount` would avoid.
    pub fn shadows(&self, config: &Config, path: &str) -> bool {
        let found = self.find_at(config, Mount::plain(config), path.as_bytes());
        config.server.mount.is_empty() && found.is_some_and(|(route, _)| !route.path.starts_with(WELL_KNOWN))
    }

    fn find_at<'p>(&self, config: &Config, mount: Mount<'_>, path: &'p [u8]) -> Option<RouteMatch<'_, 'p>> {
        let lookup = |path: &'p [u8], is_well_known: bool| {
            let found = self.lookup(path, &config.server);
            found.filter(|(route, _)| {
                route.path.starts_with(WELL_KNOWN) == is_well_known && (route.is_on)(config)
            })
        };
        let below_base = |path: &'p [u8]| {
            // RFC 8615 fixes where `/.well-known` is, so the mount does not move it.
            let well_known = path.starts_with(WELL_KNOWN.as_bytes()).then(|| lookup(path, true)).flatten();
            // On some CPUs, glibc is slow to compare with an empty string.
            well_known.or_else(|| {
                lookup(
                    if mount.mount.is_empty() { path } else { path.strip_prefix(mount.mount.as_bytes())? },
                    false,
                )
            })
        };
        below_base(path).or_else(|| {
            if mount.base.is_empty() { None } else { below_base(path.strip_prefix(mount.base.as_bytes())?) }
        })
    }

    fn lookup<'p>(&self, path: &'p [u8], server: &ServerConfig) -> Option<RouteMatch<'_, 'p>> {
        let indexes = self.by_length.get(path.len()).into_iter().flatten();
        let mut same_length = indexes.map(|&index| &self.routes[index]);
        same_length.find(|route| route.path.as_bytes() == path).map(|route| (route, &[][..])).or_else(|| {
            self.with_suffix.iter().find_map(|&(start, index)| {
                let (rest, route) = (path.strip_prefix(start.as_bytes())?, &self.routes[index]);
                route
                    .suffix
                    .is_some_and(|matches| matches(&String::from_utf8_lossy(rest), server))
                    .then_some((route, rest))
            })
        })
    }
}
