//! The password account: setting it up, signing in, changing the password.

use std::sync::Arc;

use axum::Json;
use axum::response::Response;
use http::{StatusCode, Version};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::credential::{SETUP_REQUIRED, account, needs_setup, setup_code, signed_in};
use super::hash::{Password, parse_username};
use super::queue;
use crate::config::BaseUrl;
use crate::credential::{Session, TokenHash};
use crate::decision::identity_headers::is_forwarding;
use crate::decision::{Caller, Identified, Snapshot};
use crate::reply::{Problem, with_cookie};
use crate::site::{Done, JsonBody, PasswordChange, Visit, sign_in};
use crate::state::{Account, Draft, Record};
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

pub async fn set_up(visit: &Visit, setup: &Setup) -> Result<Identified, Problem> {
    let already_done = || Problem::forbidden("The account is already set up.");
    if !needs_setup(&visit.snapshot) {
        return Err(already_done());
    }
    let username = parse_username(&setup.username).map_err(Problem::invalid)?;
    let password = new_password(visit, &setup.password)?;
    sign_in(visit, "set-up", async {
        let has_code =
            setup.setup_code.as_ref().is_some_and(|code| same_text(code, &setup_code(&visit.snapshot)));
        if !has_code && !may_set_up_without_code(visit) {
            return Err(Problem::forbidden(
                "Setting up from here needs the setup code in the gate's log, or an admin token.",
            ));
        }
        let account = Account::new(username, hash(password).await?, time::now());
        let create = move |draft: &mut Draft, latest: &Snapshot| {
            if latest.stored.account.is_some() {
                return Err(already_done());
            }
            draft.put(Record::Account(account.clone()));
            Ok(account)
        };
        let created = match has_code || is_direct(visit) {
            true => visit.change_state(create).await?,
            false => visit.change_state_as_caller(create).await?,
        };
        visit.let_replicas_follow().await;
        Ok(begin_session(visit, Arc::new(created)))
    })
    .await
}

pub fn may_set_up_without_code(visit: &Visit) -> bool {
    visit.is_admin() || is_direct(visit)
}

/// A web page can point its own name at loopback, and a proxy on this machine passes on strangers.
fn is_direct(visit: &Visit) -> bool {
    let host = visit.headers.text("host");
    let names_loopback =
        host.is_some_and(|host| BaseUrl::parse(&format!("http://{host}")).is_ok_and(|url| url.is_loopback()));
    // A bare nginx `proxy_pass` adds no header, and only its HTTP/1.0 gives it away.
    let is_proxied = visit.version < Version::HTTP_11
        || visit.headers.iter().any(|(name, _)| is_forwarding(name) || name == b"via");
    visit.peer.address.is_some_and(|peer| peer.is_loopback()) && names_loopback && !is_proxied
}

pub async fn sign_in_with_password(visit: &Visit, login: &Login) -> Result<Identified, Problem> {
    let account = account(&visit.snapshot).ok_or(SETUP_REQUIRED)?;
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
pub async fn change_password(visit: &Visit, change: &PasswordChange) -> Result<Identified, Problem> {
    let Some(account) = visit.caller.as_ref().and_then(Caller::of_kind::<Account>) else {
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
        let changed = visit
            .change_state_as_caller(|draft, latest| {
                let mut account = latest.stored.account.as_deref().cloned().ok_or(SETUP_REQUIRED)?;
                account.set_password(password_hash);
                draft.put(Record::Account(account.clone()));
                Ok(account)
            })
            .await?;
        visit.let_replicas_follow().await;
        Ok(begin_session(visit, Arc::new(changed)))
    })
    .await?;
    visit.record("password_changed", "its other sign-ins have ended");
    Ok(signed_in)
}

fn new_password(visit: &Visit, text: &str) -> Result<Password, Problem> {
    let password = Password::new(text);
    password.check_length(visit.snapshot.config.features.password.min_length).map_err(Problem::invalid)?;
    Ok(password)
}

async fn hash(password: Password) -> Result<String, Problem> {
    queue::queued(move || password.hash()).await?.ok_or_else(Problem::internal)
}

async fn verify(account: &Account, text: &str) -> Result<bool, Problem> {
    let (hash, password) = (account.password_hash.clone(), Password::new(text));
    queue::queued(move || password.matches(&hash)).await
}

/// In constant time, and without regard to case.
fn same_text(given: &str, known: &str) -> bool {
    let digest = |text: &str| TokenHash::of(text.trim().to_lowercase().as_bytes());
    digest(given) == digest(known)
}

fn begin_session(visit: &Visit, account: Arc<Account>) -> Identified {
    signed_in(&visit.snapshot, &visit.client(), account, Session::begin(time::now()))
}

fn welcome(status: StatusCode, signed_in: Identified) -> Response {
    with_cookie(signed_in.cookie, (status, Json(Username { username: signed_in.caller.name().to_owned() })))
}
