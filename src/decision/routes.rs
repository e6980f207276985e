//! The gate's own routes, and what each needs. This table alone guards them.

use super::Snapshot;
use crate::config::Config;
use crate::policy::{Need, Role};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Route {
    Healthz,
    Readyz,
    Whoami,
    Session,
    Metrics,
    Verify,
    VerifyOriginal,
    VerifyPath,
    Status,
    Reload,
    OpenApi,
    Keys,
    Key,
    Me,
    UserLogout,
    Setup,
    PasswordLogin,
    Password,
    Callback,
    Profile,
    ProviderPassword,
    ProviderEmail,
    ProviderAccount,
    ResourceMetadata,
    ServerMetadata,
    OauthAuthorize,
    OauthToken,
    OauthRegister,
    OauthRevoke,
    AppsPage,
    Login,
    Logout,
    Dashboard,
    ReloadButton,
    TokensPage,
    RevokePage,
    AccountPage,
    Script,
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
    ("/api/auth/verify-original", Route::VerifyOriginal),
    ("/api/auth/verify-path", Route::VerifyPath),
    ("/api/auth/status", Route::Status),
    ("/api/auth/reload", Route::Reload),
    ("/api/auth/openapi.json", Route::OpenApi),
    ("/api/auth/keys", Route::Keys),
    ("/api/auth/keys/{id}", Route::Key),
    ("/api/auth/me", Route::Me),
    ("/api/auth/logout", Route::UserLogout),
    ("/api/auth/setup", Route::Setup),
    ("/api/auth/login", Route::PasswordLogin),
    ("/api/auth/password", Route::Password),
    ("/api/auth/profile", Route::Profile),
    ("/api/account/password", Route::ProviderPassword),
    ("/api/account/email", Route::ProviderEmail),
    ("/api/account", Route::ProviderAccount),
    ("/callback", Route::Callback),
    ("/oauth/authorize", Route::OauthAuthorize),
    ("/oauth/token", Route::OauthToken),
    ("/oauth/register", Route::OauthRegister),
    ("/oauth/revoke", Route::OauthRevoke),
    ("/auth/apps", Route::AppsPage),
    ("/login", Route::Login),
    ("/logout", Route::Logout),
    ("/auth/", Route::Dashboard),
    ("/auth/reload", Route::ReloadButton),
    ("/auth/tokens", Route::TokensPage),
    ("/auth/tokens/revoke", Route::RevokePage),
    ("/auth/account", Route::AccountPage),
    ("/auth/copy.js", Route::Script),
    ("/auth/style.css", Route::Stylesheet),
    ("/auth/icon.svg", Route::Icon),
    ("/auth", Route::Home),
];

/// These are outside the mount, and are followed by the path of what they describe.
const WELL_KNOWN: &[(&str, Route)] = &[
    ("/.well-known/oauth-protected-resource", Route::ResourceMetadata),
    ("/.well-known/oauth-authorization-server", Route::ServerMetadata),
];

impl Route {
    /// The route at `path`, and that path without the mount.
    ///
    /// A proxy in front may or may not have removed `public_url`'s sub-path, so it is found either way.
    pub fn find<'a>(snapshot: &Snapshot, path: &'a str) -> Option<(Self, &'a str)> {
        let server = &snapshot.config.server;
        let describes = |route: Self, rest: &str| match route {
            Self::ServerMetadata => rest.is_empty() || rest == server.base_path(),
            _ => rest.is_empty() || rest.starts_with('/'),
        };
        let at = |path: &'a str| {
            let mut well_known = WELL_KNOWN.iter().filter(|_| snapshot.config.auth.oauth.is_some());
            if let Some(&(known, route)) = well_known
                .find(|&&(known, route)| path.strip_prefix(known).is_some_and(|rest| describes(route, rest)))
            {
                return Some((route, known));
            }
            // On some CPUs, glibc is slow to compare with an empty string.
            let path = if server.mount.is_empty() { path } else { path.strip_prefix(server.mount.as_str())? };
            let has_key_id =
                path.strip_prefix("/api/auth/keys/").is_some_and(|id| !id.is_empty() && !id.contains('/'));
            let route = match path {
                _ if has_key_id => Self::Key,
                _ if path.starts_with("/api/auth/verify-path/") => Self::VerifyPath,
                _ => PATHS.iter().find(|(known, _)| *known == path)?.1,
            };
            route.is_on(&snapshot.config).then_some((route, path))
        };
        at(path).or_else(|| at(path.strip_prefix(Some(server.base_path()).filter(|base| !base.is_empty())?)?))
    }

    pub fn path(self) -> &'static str {
        PATHS.iter().chain(WELL_KNOWN).find(|(_, route)| *route == self).map_or("", |(path, _)| path)
    }

    /// A feature that is off leaves its paths to the upstream.
    pub fn is_on(self, config: &Config) -> bool {
        match self {
            Self::Setup | Self::PasswordLogin | Self::Password => config.auth.password.enabled,
            Self::Me | Self::UserLogout | Self::AccountPage => config.auth.has_users(),
            Self::OauthAuthorize | Self::AppsPage => config.auth.oauth.is_some(),
            _ if self.is_for_oauth_clients() => config.auth.oauth.is_some(),
            Self::Callback => config.auth.oidc.is_some(),
            Self::Profile | Self::ProviderPassword | Self::ProviderEmail | Self::ProviderAccount => {
                config.auth.oidc.as_ref().is_some_and(|oidc| oidc.logto.is_some())
            }
            _ => true,
        }
    }

    /// Called by programs on any site, and never on the strength of the cookie.
    pub fn is_for_oauth_clients(self) -> bool {
        matches!(
            self,
            Self::ResourceMetadata
                | Self::ServerMetadata
                | Self::OauthToken
                | Self::OauthRegister
                | Self::OauthRevoke
        )
    }

    pub fn need(self) -> Need {
        match self {
            Self::Healthz | Self::Readyz | Self::Whoami | Self::Session => Need::Nothing,
            Self::Verify | Self::VerifyOriginal | Self::VerifyPath => Need::Nothing,
            Self::Me | Self::UserLogout | Self::Setup | Self::PasswordLogin | Self::Callback => Need::Nothing,
            Self::Profile | Self::ProviderPassword | Self::ProviderEmail | Self::ProviderAccount => {
                Need::Role(Role::Read)
            }
            Self::Login | Self::Logout | Self::Script | Self::Stylesheet | Self::Icon => Need::Nothing,
            Self::ResourceMetadata | Self::ServerMetadata | Self::OauthAuthorize => Need::Nothing,
            Self::OauthToken | Self::OauthRegister | Self::OauthRevoke => Need::Nothing,
            // It shows a visitor no more than whoami does.
            Self::Home | Self::Dashboard => Need::Nothing,
            Self::Metrics | Self::OpenApi | Self::AccountPage | Self::AppsPage => Need::Role(Role::Read),
            Self::Status | Self::Reload | Self::Keys | Self::Key | Self::Password => Need::Role(Role::Admin),
            Self::ReloadButton | Self::TokensPage | Self::RevokePage => Need::Role(Role::Admin),
        }
    }
}

#[cfg(feature = "_internals")]
pub fn route_paths() -> impl Iterator<Item = &'static str> {
    PATHS.iter().chain(WELL_KNOWN).map(|&(path, _)| path)
}
