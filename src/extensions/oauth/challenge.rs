//! What a client is told before it has a token, or when it has too weak a one.

use axum::response::{IntoResponse, Response};
use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_MAX_AGE, WWW_AUTHENTICATE,
};
use http::{HeaderValue, Method, StatusCode};

use super::credential::max_role_by_consent;
use super::metadata::{RESOURCE_METADATA, site_of};
use super::protocol::scopes_of;
use super::settings::OauthConfig;
use crate::auth::{AccessRequest, ClientInfo, Denied, DenyReason, RequestContext, Target, decide};
use crate::extensions::mcp::LEGACY_SSE_PATHS;
use crate::pipeline::Filter;
use crate::policy::{PathPrefix, Role};
use crate::response::{ApiError, ErrorRenderer};

const PROBES: [&str; 3] =
    ["/.well-known/openid-configuration", "/.well-known/oauth-authorization-server", RESOURCE_METADATA];

/// A client of the older transport knows its resource by its stream. One of the newer accepts a stream in reply.
fn stream_for(path: &str, client: &ClientInfo<'_>) -> Option<String> {
    let [stream, posts @ ..] = LEGACY_SSE_PATHS;
    let parent = posts.iter().find_map(|post| path.trim_end_matches('/').strip_suffix(post))?;
    let is_newer = client.headers.text("accept").is_some_and(|accept| accept.contains("text/event-stream"));
    (!is_newer).then(|| format!("{parent}{stream}"))
}

pub struct Challenges;

impl Filter for Challenges {
    /// Has a refusal's challenge tell a client where to get a token for `path`, and with what scope.
    fn denial_filter(&self, response: &mut Response, denied: &Denied, client: &ClientInfo<'_>, path: &str) {
        let (Some(oauth), Target::Service) =
            (client.config.extensions.get::<OauthConfig>(), denied.request.target)
        else {
            return;
        };
        if denied.reason == DenyReason::NoCredential && PROBES.iter().any(|probe| path.contains(probe)) {
            // A client looks in several places, and some give up at a 401.
            let problem = ApiError::not_found(
                "There is no such document here; try /.well-known/oauth-authorization-server.",
            );
            *response = ErrorRenderer::of(&denied.request, client, false).render(&problem);
            return;
        }
        let service = denied.request.service(client.config);
        let most = max_role_by_consent(denied, service);
        let (start, role) = match (denied.reason, most, response.headers().get(WWW_AUTHENTICATE)) {
            (DenyReason::RoleTooLow(needed), Some(most), _)
                if needed <= most && !denied.rule_match.is_admin_rule() =>
            {
                (ApiError::TOO_WEAK_CHALLENGE, needed)
            }
            // Asking again would get it no further.
            (_, Some(_), _) if response.status() == StatusCode::FORBIDDEN => {
                return drop(response.headers_mut().remove(WWW_AUTHENTICATE));
            }
            // A client may probe with GET, and ask for that scope alone.
            (_, _, Some(challenge)) => (challenge.to_str().unwrap_or_default(), Role::Write),
            (_, _, None) => return,
        };
        let stream = stream_for(path, client);
        let path = stream.as_deref().unwrap_or(path);
        // A path that cannot name a resource, or be quoted, gets the whole site's document.
        let is_plain =
            !path.contains(['"', '\\']) && path.is_ascii() && path != "/" && PathPrefix::parse(path).is_ok();
        let (origin, base) = site_of(client, oauth);
        let url = format!("{origin}{RESOURCE_METADATA}{}", if is_plain { path } else { base });
        let challenge = HeaderValue::try_from(format!(
            r#"{start}, resource_metadata="{url}", scope="{}""#,
            scopes_of(role)
        ));
        challenge
            .into_iter()
            .for_each(|challenge| drop(response.headers_mut().insert(WWW_AUTHENTICATE, challenge)));
    }

    /// Lets a client in a browser get as far as the challenge. With `*`, no request that follows has a cookie.
    fn preflight_filter(&self, ctx: &RequestContext<'_>, request: &AccessRequest) -> Option<Response> {
        if ctx.snapshot.config.extensions.get::<OauthConfig>().is_none() || request.target != Target::Service
        {
            return None;
        }
        let mut announced = request.clone();
        announced.action.method =
            Method::from_bytes(ctx.client.headers.only("access-control-request-method")?).ok()?;
        // What needs no token stays the service's to allow.
        let is_gated = |request: &AccessRequest| decide(ctx, request.clone()).is_err();
        let allowed = [
            (ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
            (ACCESS_CONTROL_ALLOW_METHODS, "*"),
            (ACCESS_CONTROL_ALLOW_HEADERS, "authorization, *"),
            (ACCESS_CONTROL_MAX_AGE, "600"),
        ];
        (is_gated(request) && is_gated(&announced)).then(|| (StatusCode::NO_CONTENT, allowed).into_response())
    }
}
