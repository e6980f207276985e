//! The gate's own routes, and what each needs. This table alone guards them.

use super::Snapshot;
use crate::policy::{Need, Role};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Route {
    Healthz,
    Readyz,
    Whoami,
    Session,
    Metrics,
    Verify,
    Status,
    Reload,
    Login,
    Logout,
    Dashboard,
    ReloadButton,
    Stylesheet,
    Icon,
    /// Only leads to the dashboard.
    Home,
}

const PATHS: &[(&str, Route)] = &[
    ("/api/v1/healthz", Route::Healthz),
    ("/api/v1/readyz", Route::Readyz),
    ("/api/v1/whoami", Route::Whoami),
    ("/api/v1/session", Route::Session),
    ("/api/v1/metrics", Route::Metrics),
    ("/api/auth/verify", Route::Verify),
    ("/api/auth/status", Route::Status),
    ("/api/auth/reload", Route::Reload),
    ("/login", Route::Login),
    ("/logout", Route::Logout),
    ("/auth/", Route::Dashboard),
    ("/auth/reload", Route::ReloadButton),
    ("/auth/style.css", Route::Stylesheet),
    ("/auth/icon.svg", Route::Icon),
    ("/auth", Route::Home),
];

impl Route {
    /// The route at `path`, and that path without the mount.
    ///
    /// A proxy in front may or may not have removed `public_url`'s sub-path, so it is found either way.
    pub fn find<'a>(snapshot: &Snapshot, path: &'a str) -> Option<(Self, &'a str)> {
        let server = &snapshot.config.server;
        let at = |path: &'a str| {
            let path = path.strip_prefix(server.mount.as_str())?;
            PATHS.iter().find(|(known, _)| *known == path).map(|&(_, route)| (route, path))
        };
        at(path)
            .or_else(|| at(path.strip_prefix(server.base_path()).filter(|rest| rest.len() < path.len())?))
    }

    pub fn path(self) -> &'static str {
        PATHS.iter().find(|(_, route)| *route == self).map_or("", |(path, _)| path)
    }

    pub fn need(self) -> Need {
        match self {
            Self::Healthz | Self::Readyz | Self::Whoami | Self::Session | Self::Verify => Need::Nothing,
            Self::Login | Self::Logout | Self::Stylesheet | Self::Icon | Self::Home => Need::Nothing,
            Self::Metrics | Self::Dashboard => Need::Role(Role::Read),
            Self::Status | Self::Reload | Self::ReloadButton => Need::Role(Role::Admin),
        }
    }
}
