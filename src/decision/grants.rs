//! OAuth access tokens: checked against the snapshot alone, and never worth more than their grantor.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Caller, Snapshot, Subject, sso};
use crate::config::{BaseUrl, OauthConfig};
use crate::credential::{Purpose, TokenId};
use crate::policy::{Fingerprint, PathPrefix, Role};
use crate::state::{Grant, Grantor};

const LONGEST_RESOURCE: usize = 512;

/// What an access token holds.
#[derive(Clone, Serialize, Deserialize)]
pub struct AccessToken {
    pub grant: String,
    pub scope: Role,
    pub expires_at: u64,
}

/// A client acting for its grantor.
pub struct Delegation {
    pub token: AccessToken,
    pub grantor: Caller,
    /// Where the resource is, as requests to the gate may name it.
    pub resource: Vec<PathPrefix>,
}

impl Delegation {
    pub fn open(snapshot: &Snapshot, bearer: &[u8], now: u64) -> Option<Arc<Self>> {
        let token = snapshot.secrets().open_json::<AccessToken>(Purpose::AccessToken, bearer, u64::MAX, now);
        Self::resolve(snapshot, token.filter(|token| now < token.expires_at)?, now)
    }

    /// On the grant's present terms, whether or not the token has expired.
    pub fn resolve(snapshot: &Snapshot, token: AccessToken, now: u64) -> Option<Arc<Self>> {
        let grant = snapshot.stored.grant(&token.grant)?;
        let resource = resource_paths(snapshot.config.auth.oauth.as_ref()?, &grant.resource)?;
        Some(Arc::new(Self { grantor: grantor_of(snapshot, grant, now)?, token, resource }))
    }

    pub fn role(&self) -> Role {
        self.token.scope.min(self.grantor.role())
    }
}

/// Who stands behind a grant, on today's terms. `None` if the grant is dead.
pub fn grantor_of(snapshot: &Snapshot, grant: &Grant, now: u64) -> Option<Caller> {
    let oauth = snapshot.config.auth.oauth.as_ref().filter(|_| now < grant.expires_at)?;
    if grant.client_is_configured
        && !oauth.clients.iter().any(|client| Fingerprint::of(&client.id) == grant.client)
    {
        return None;
    }
    let subject = match &grant.grantor {
        Grantor::Token { id } => {
            Subject::Token(snapshot.live_token_by_id(TokenId::parse(id.as_bytes())?, now)?.clone())
        }
        Grantor::Account { generation } => {
            Subject::Account(snapshot.account().filter(|account| account.generation == *generation)?.clone())
        }
        Grantor::Sso { user } => {
            let was_deleted =
                snapshot.stored.cutoff(&user.id()).is_some_and(|cutoff| grant.created_at <= cutoff);
            let role = sso::role_of(snapshot, user).filter(|_| !was_deleted)?;
            Subject::Sso(Arc::new(sso::SsoSession::new(user.clone(), grant.created_at)), role)
        }
    };
    Some(Caller { subject, session: None })
}

/// `None` unless `resource` is on this gate. A proxy in front may have removed the gate's sub-path, so both count.
pub fn resource_paths(oauth: &OauthConfig, resource: &str) -> Option<Vec<PathPrefix>> {
    let is_plain = resource.len() <= LONGEST_RESOURCE && resource.bytes().all(|byte| byte.is_ascii_graphic());
    let (_, path) =
        BaseUrl::split(resource).filter(|(site, _)| is_plain && site.is_same_site(&oauth.issuer))?;
    let below =
        path.strip_prefix(&oauth.issuer.path).filter(|below| below.is_empty() || below.starts_with('/'))?;
    let parse = |path: &str| PathPrefix::parse(if path.is_empty() { "/" } else { path }).ok();
    let (whole, stripped, base) = (parse(path)?, parse(below)?, parse(&oauth.issuer.path)?);
    // Where the short form overlaps the sub-path, it would also cover other resources in their long form.
    let overlaps = stripped.depth() > 0
        && (stripped.covers(oauth.issuer.path.as_bytes()) || base.covers(below.as_bytes()));
    Some(if overlaps { vec![whole] } else { vec![whole, stripped] })
}
