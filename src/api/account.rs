//! The password account: setting it up, signing in, changing the password.

use std::sync::Arc;

use axum::Json;
use axum::response::Response;
use http::{StatusCode, Version};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::endpoints::Done;
use super::session::{SignedIn, sign_in};
use super::{JsonBody, Visit, hashing};
use crate::config::BaseUrl;
use crate::credential::{Password, Session, TokenHash, parse_username};
use crate::decision::identity_headers::is_forwarding;
use crate::decision::{Caller, Refusal, Subject, account_cookie};
use crate::reply::{Problem, with_cookie};
use crate::state::Account;
use crate::time;

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Setup {
    pub username: String,
    pub password: String,
    /// From the gate's log. Not needed on its own machine, or with an admin token.
    pub setup_code: Option<String>,
}

#[derive(Deserialize, ToSchema)]
pub struct Login {
    pub username: String,
    pub password: String,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct PasswordChange {
    pub current_password: String,
    pub new_password: String,
}

#[derive(Serialize, ToSchema)]
pub struct Username {
    username: String,
}

pub async fn setup(visit: Visit, JsonBody(setup): JsonBody<Setup>) -> Result<Response, Problem> {
    Ok(welcome(StatusCode::CREATED, set_up(&visit, &setup).await?))
}

pub async fn login(visit: Visit, JsonBody(login): JsonBody<Login>) -> Result<Response, Problem> {
    Ok(welcome(StatusCode::OK, sign_in_with_password(&visit, &login).await?))
}

pub async fn password(visit: Visit, JsonBody(change): JsonBody<PasswordChange>) -> Result<Response, Problem> {
    Ok(with_cookie(change_password(&visit, &change).await?.cookie, Json(Done::OK)))
}

pub async fn set_up(visit: &Visit, setup: &Setup) -> Result<SignedIn, Problem> {
    let already_done = || Problem::forbidden("The account is already set up.");
    if !visit.snapshot.needs_setup() {
        return Err(already_done());
    }
    let username = parse_username(&setup.username).map_err(Problem::invalid)?;
    let password = new_password(visit, &setup.password)?;
    sign_in(visit, "set-up", async {
        let has_code =
            setup.setup_code.as_ref().is_some_and(|code| same_text(code, &visit.snapshot.setup_code()));
        if !has_code && !may_set_up_without_code(visit) {
            return Err(Problem::forbidden(
                "Setting up from here needs the setup code in the gate's log, or an admin token.",
            ));
        }
        let account = Account::new(username, hash(password).await?, time::now());
        let created = visit.change_state(move |document, _| match document.account {
            Some(_) => Err(already_done()),
            None => Ok(document.account.insert(account).clone()),
        });
        Ok(begin_session(visit, Arc::new(created.await?)))
    })
    .await
}

/// A web page can point its own name at loopback, and a proxy on this machine passes on strangers.
pub fn may_set_up_without_code(visit: &Visit) -> bool {
    let host = visit.headers.text("host");
    let names_loopback =
        host.is_some_and(|host| BaseUrl::parse(&format!("http://{host}")).is_ok_and(|url| url.is_loopback()));
    // A bare nginx `proxy_pass` adds no header, and only its HTTP/1.0 gives it away.
    let is_proxied = visit.version < Version::HTTP_11
        || visit.headers.iter().any(|(name, _)| is_forwarding(name) || name == b"via");
    visit.is_admin()
        || (visit.peer.address.is_some_and(|peer| peer.is_loopback()) && names_loopback && !is_proxied)
}

pub async fn sign_in_with_password(visit: &Visit, login: &Login) -> Result<SignedIn, Problem> {
    let account = visit.snapshot.account().ok_or(Refusal::SetupRequired)?;
    sign_in(visit, "password", async {
        // The password is checked whatever the name, so that the time tells nothing.
        let knows_password = verify(account, &login.password).await?;
        let knows_name = same_text(&parse_username(&login.username).unwrap_or_default(), &account.username);
        if knows_password && knows_name {
            Ok(begin_session(visit, account.clone()))
        } else {
            Err(Problem::unauthorized("The user name or the password is wrong."))
        }
    })
    .await
}

/// Ends every cookie of the account, and gives this browser a new one.
pub async fn change_password(visit: &Visit, change: &PasswordChange) -> Result<SignedIn, Problem> {
    let Some(Subject::Account(account)) = visit.caller.as_ref().map(|caller| &caller.subject) else {
        return Err(Problem::forbidden(
            "Only the account itself, signed in with its password, can change that.",
        ));
    };
    let password = new_password(visit, &change.new_password)?;
    let signed_in = sign_in(visit, "password change", async {
        if !verify(account, &change.current_password).await? {
            return Err(Problem::unauthorized("The current password is wrong."));
        }
        let password_hash = hash(password).await?;
        let changed = visit.change_state_as_caller(|document, _| {
            let account = document.account.as_mut().ok_or(Refusal::SetupRequired)?;
            account.set_password(password_hash);
            Ok(account.clone())
        });
        Ok(begin_session(visit, Arc::new(changed.await?)))
    })
    .await?;
    visit.gate.audit().record("password_changed", &visit.actor(), "its other sign-ins have ended");
    Ok(signed_in)
}

fn new_password(visit: &Visit, text: &str) -> Result<Password, Problem> {
    let password = Password::new(text);
    password.check_length(visit.snapshot.config.auth.password.min_length).map_err(Problem::invalid)?;
    Ok(password)
}

async fn hash(password: Password) -> Result<String, Problem> {
    hashing::queued(move || password.hash()).await?.ok_or_else(Problem::internal)
}

async fn verify(account: &Arc<Account>, text: &str) -> Result<bool, Problem> {
    let (account, password) = (account.clone(), Password::new(text));
    hashing::queued(move || password.matches(&account.password_hash)).await
}

/// In constant time, and without regard to case.
fn same_text(given: &str, known: &str) -> bool {
    let digest = |text: &str| TokenHash::of(text.trim().to_lowercase().as_bytes());
    digest(given) == digest(known)
}

fn begin_session(visit: &Visit, account: Arc<Account>) -> SignedIn {
    let session = Session::begin(time::now());
    let cookie = account_cookie(&visit.snapshot, &visit.client(), &account, session);
    SignedIn { caller: Caller { subject: Subject::Account(account), session: Some(session) }, cookie }
}

fn welcome(status: StatusCode, signed_in: SignedIn) -> Response {
    with_cookie(signed_in.cookie, (status, Json(Username { username: signed_in.caller.name().to_owned() })))
}
