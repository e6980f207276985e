//! The browser's side of single sign-on.

use axum::response::{IntoResponse, Response};

use http::header::REFRESH;
use maud::{Markup, html};

use super::credential::Guest;
use super::flow::Pending;
use crate::reply::{LOGIN, Problem, escape, is_navigation, safe_next, see_other, with_cookie};
use crate::site::{Frame, Person, Visit, page, problem_page};
use crate::time::format_time;

pub const SCRIPT: &str = "/auth/onward.js";

/// Whether the sign-in page should lead straight to the provider.
pub fn is_wanted(visit: &Visit) -> bool {
    let features = &visit.snapshot.config.features;
    let is_only_method = !features.password.enabled && visit.snapshot.token_count() == 0;
    // Right after logging out, the provider might sign them straight back in.
    let goes_by_itself = is_only_method && visit.query("signed_out").is_none();
    features.sso.provider.is_some() && visit.query("with").map_or(goes_by_itself, |method| method == "oidc")
}

pub fn button(visit: &Visit) -> Option<Markup> {
    visit.snapshot.config.features.sso.provider.as_ref().map(|_| link(visit, false))
}

/// For a browser on its way to the provider. Any other client gets the redirect itself.
pub fn stopover(visit: &Visit) -> Option<Response> {
    let is_browser = visit.headers.text("user-agent").is_some_and(|agent| agent.starts_with("Mozilla/"));
    (is_browser && is_navigation(&visit.headers) && visit.query("with").is_none()).then(|| {
        page(
            visit,
            Frame::Dialog,
            "Sign in",
            html! { section .card { h1 { "Sign in" } (link(visit, true)) } },
        )
    })
}

fn link(visit: &Visit, goes_by_itself: bool) -> Markup {
    let target =
        format!("?with=oidc&next={}", escape(&safe_next(&visit.snapshot.config, visit.next().as_deref())));
    html! {
        a #onward .button.primary.wide href=(target) data-goes[goes_by_itself] { "Continue with single sign-on" }
        script src=(visit.link(SCRIPT)) {}
    }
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
