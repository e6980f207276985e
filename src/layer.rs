//! The gate inside an axum app.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use axum::body::Body;
use axum::extract::{ConnectInfo, FromRequestParts, OptionalFromRequestParts, OriginalUri, Request};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::SET_COOKIE;
use http::request::Parts;
use http::{HeaderMap, HeaderValue};
use http_body::{Body as _, Frame, SizeHint};
use tower_layer::Layer;
use tower_service::Service;

use crate::api::Problem;
use crate::front::{self, Admission};
use crate::gate::{Caller, Gate, Peer, Permit, Refusal, cookies, identity_headers};
use crate::head::Head;
use crate::headers::Headers;
use crate::policy::Role;

type Boxed<T> = Pin<Box<dyn Future<Output = T> + Send>>;

impl Gate {
    /// A layer that guards everything under it and answers the gate's own routes.
    ///
    /// Add it last, to the outermost router: axum applies a layer only to the routes that are already there.
    /// Serve the app with `into_make_service_with_connect_info::<SocketAddr>()`, or else all clients share one
    /// sign-in throttle and no proxy is trusted.
    pub fn layer(&self) -> GateLayer {
        GateLayer(self.clone())
    }
}

/// The tower layer that [`Gate::layer`] makes.
#[derive(Clone, Debug)]
pub struct GateLayer(Gate);

impl<S> Layer<S> for GateLayer {
    type Service = GateService<S>;

    fn layer(&self, inner: S) -> GateService<S> {
        GateService { gate: self.0.clone(), inner }
    }
}

/// A service behind a [`GateLayer`].
#[derive(Clone, Debug)]
pub struct GateService<S> {
    gate: Gate,
    inner: S,
}

impl<S> Service<Request> for GateService<S>
where
    S: Service<Request, Response = Response> + Clone + Send + 'static,
    S::Future: Send,
{
    type Response = Response;
    type Error = S::Error;
    type Future = Boxed<Result<Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        // This one was made ready, so it goes with the request.
        let spare = self.clone();
        let Self { gate, inner } = std::mem::replace(self, spare);
        Box::pin(async move {
            let started = Instant::now();
            let response = handle(&gate, inner, request).await;
            gate.metrics().observe(started.elapsed());
            response
        })
    }
}

async fn handle<S: Service<Request, Response = Response>>(
    gate: &Gate,
    mut inner: S,
    request: Request,
) -> Result<Response, S::Error> {
    let (mut parts, body) = request.into_parts();
    let mut head = Head::from(&parts);
    let peer = Peer {
        address: parts.extensions.get::<ConnectInfo<SocketAddr>>().map(|info| info.ip().to_canonical()),
        tls: head.uri.scheme_str() == Some("https"),
    };
    let snapshot = front::prepare(gate, &head, peer).await;
    // A nested router sees a shortened path, but rules speak of the whole one.
    let uri = parts.extensions.get::<OriginalUri>().map_or(&head.uri, |original| &original.0);
    let mut permit = match front::admit(gate, &snapshot, &head, uri, peer) {
        Admission::Pass(permit) => permit,
        Admission::Own(own) => {
            return Ok(front::answer(gate.clone(), snapshot, own, (head, body), peer).await);
        }
        Admission::Verified(headers) => return Ok(headers.to_map().into_response()),
        Admission::Refused(response) => return Ok(response),
    };
    let renewal = permit.take_renewal();
    let pass = Pass { gate: gate.clone(), permit: Arc::new(permit) };
    identity_headers::scrub(&mut head.headers, &snapshot);
    drop(snapshot);
    if let Some(caller) = pass.permit.caller() {
        identity_headers::describe(&mut head.headers, caller);
        parts.extensions.insert(Identity { caller: caller.clone(), pass: pass.clone() });
    }
    replace(&mut parts.headers, &head.headers);
    let response = inner.call(Request::from_parts(parts, pass.guard(body, true))).await?;
    // The handler is left to finish, as dropping it half-way could do harm, but a late answer is withheld.
    if let Err(refusal) = gate.still_allows(&pass.permit) {
        return Ok(Problem::from(refusal).into_response());
    }
    let mut response = response.map(|body| pass.guard(body, false));
    if let Some(renewal) = renewal {
        let mut headers = Headers::from(response.headers());
        cookies::add_renewal(&mut headers, renewal);
        replace(response.headers_mut(), &headers);
    }
    Ok(response)
}

/// Cookies, and whatever another layer has marked as sensitive, stay out of the app's logs.
fn replace(map: &mut HeaderMap, headers: &Headers) {
    let old = std::mem::replace(map, headers.to_map());
    for (name, value) in map {
        value.set_sensitive(name == SET_COOKIE || old.get(name).is_some_and(HeaderValue::is_sensitive));
    }
}

/// Who made a request. Handlers under the [`GateLayer`] take it as an argument.
///
/// On a public path and in open mode there may be nobody: take `Option<Identity>` there, since a plain
/// `Identity` answers 401.
///
/// ```
/// use tokengate::{Identity, Role};
///
/// async fn greet(who: Option<Identity>) -> String {
///     match who {
///         Some(who) if who.role() >= Role::Write => format!("Hello, {}. You may edit.", who.name()),
///         Some(who) => format!("Hello, {}.", who.name()),
///         None => "Hello, stranger.".to_owned(),
///     }
/// }
/// let app: axum::Router = axum::Router::new().route("/", axum::routing::get(greet));
/// ```
#[derive(Clone)]
pub struct Identity {
    caller: Caller,
    pass: Pass,
}

impl Identity {
    /// The token's label (its id if it has none), or the user's name.
    pub fn name(&self) -> &str {
        self.caller.name()
    }

    /// The caller's role when the request arrived.
    pub fn role(&self) -> Role {
        self.caller.role()
    }

    /// The caller's email address, if a verified one is known.
    pub fn email(&self) -> Option<&str> {
        self.caller.email()
    }

    /// Completes within a second of the credential being revoked, expiring or losing the right to this request.
    ///
    /// The layer ends bodies by itself. A WebSocket has left its hands, so its handler should select on this.
    pub async fn revoked(&self) {
        self.pass.gate.lapse_of(&self.pass.permit).await;
    }
}

impl std::fmt::Debug for Identity {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("Identity")
            .field("name", &self.name())
            .field("role", &self.role())
            .finish_non_exhaustive()
    }
}

impl<S: Sync> FromRequestParts<S> for Identity {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Response> {
        parts
            .extensions
            .get::<Self>()
            .cloned()
            .ok_or_else(|| Problem::from(Refusal::NoCredential).into_response())
    }
}

impl<S: Sync> OptionalFromRequestParts<S> for Identity {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Option<Self>, Infallible> {
        Ok(parts.extensions.get::<Self>().cloned())
    }
}

#[derive(Clone)]
struct Pass {
    gate: Gate,
    permit: Arc<Permit>,
}

impl Pass {
    fn guard(&self, body: Body, is_from_client: bool) -> Body {
        if body.is_end_stream() {
            return body;
        }
        let Self { gate, permit } = self.clone();
        Body::new(Guarded {
            body,
            is_from_client,
            lapse: Some(Box::pin(async move { gate.lapse_of(&permit).await })),
        })
    }
}

/// A body that fails once its permit has lapsed.
struct Guarded {
    body: Body,
    is_from_client: bool,
    /// `None` once it has.
    lapse: Option<Boxed<()>>,
}

impl http_body::Body for Guarded {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        self.lapse.take_if(|lapse| lapse.as_mut().poll(context).is_ready());
        if self.lapse.is_none() {
            return Poll::Ready(Some(Err(axum::Error::new("the credential was revoked"))));
        }
        let mut next = std::task::ready!(Pin::new(&mut self.body).poll_frame(context));
        if self.is_from_client
            && let Some(trailers) = next.as_mut().and_then(|frame| frame.as_mut().ok()?.trailers_mut())
        {
            let mut kept = Headers::from(&*trailers);
            kept.remove_where(|name| !identity_headers::is_harmless_trailer(name));
            replace(trailers, &kept);
        }
        Poll::Ready(next)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
