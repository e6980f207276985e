//! The browser's side of single sign-on.

use axum::response::{IntoResponse, Response};
use http::HeaderValue;
use http::header::{LOCATION, REFRESH};
use maud::{Markup, html};

use super::credential::Guest;
use super::flow::{Pending, logout_url};
use crate::reply::{LOGIN, Problem, escape, see_other, with_cookie};
use crate::site::{Frame, Person, Visit, page, problem_page};
use crate::time::format_time;

/// Whether the sign-in page should lead straight to the provider.
pub fn is_wanted(visit: &Visit) -> bool {
    let features = &visit.snapshot.config.features;
    let is_only_method = !features.password.enabled && visit.snapshot.token_count() == 0;
    // Right after logging out, the provider might sign them straight back in.
    let goes_by_itself = is_only_method && visit.query("signed_out").is_none();
    features.sso.provider.is_some() && visit.query("with").map_or(goes_by_itself, |method| method == "oidc")
}

pub fn button(visit: &Visit) -> Option<Markup> {
    visit.snapshot.config.features.sso.provider.as_ref()?;
    let target = format!("?with=oidc&next={}", escape(&visit.next().unwrap_or_default()));
    Some(html! { a .button.primary.wide href=(target) { "Continue with single sign-on" } })
}

pub fn person(visit: &Visit) -> Option<Person> {
    let caller = visit.caller.as_ref()?;
    let (_, sso) = Guest::of(caller)?;
    Some(Person {
        id: sso.user.sub.clone(),
        name: sso.name.clone().unwrap_or_else(|| caller.known_as().to_owned()),
        email: sso.user.email.clone(),
        created_at: sso.member_since.map(format_time),
        ..Person::default()
    })
}

pub async fn callback(visit: Visit) -> Response {
    let pending = match Pending::find(&visit) {
        Ok(pending) => pending,
        Err(problem) => return failed(&visit, &problem, ""),
    };
    let (clearing, next) = (pending.clearing_cookie(&visit), pending.next.clone());
    let response = match pending.finish(&visit).await {
        Ok(signed_in) => with_cookie(signed_in.cookie, onward(&visit, &next)),
        Err(problem) => failed(&visit, &problem, &next),
    };
    with_cookie(clearing, response)
}

/// Points the redirect that follows a sign-out at the provider's own page for that, if the user came through it.
pub async fn on_to_provider(visit: &Visit, mut signed_out: Response) -> Response {
    if signed_out.status().is_redirection()
        && let Some(Ok(url)) = logout_url(visit).await.map(HeaderValue::try_from)
    {
        signed_out.headers_mut().insert(LOCATION, url);
    }
    signed_out
}

/// A browser withholds a `Strict` cookie to the end of a chain of redirects that began on another site.
fn onward(visit: &Visit, next: &str) -> Response {
    if visit.snapshot.config.auth.session.same_site != "Strict" {
        return see_other(next);
    }
    let content =
        html! { section .card { h1 { "Signed in" } a .button.primary.wide href=(next) { "Continue" } } };
    ([(REFRESH, format!("0; url={next}"))], page(visit, Frame::Dialog, "Signed in", content)).into_response()
}

fn failed(visit: &Visit, problem: &Problem, next: &str) -> Response {
    let again = format!("{}?next={}", visit.link(LOGIN), escape(next));
    problem_page(visit, "Not signed in", problem, ("Try again", again))
}
