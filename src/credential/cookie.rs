//! The sign-in cookie's value. Its format is in `docs/cookies.md`.

use zeroize::Zeroizing;

use super::fernet::{Fernet, Opened};
use super::{Token, TokenHash, TokenId, random_bytes};

const TOKEN_PURPOSE: &str = "tokengate token cookie v1";

/// How far another replica's clock may run ahead, in seconds.
pub const CLOCK_SKEW: u64 = 60;

/// Renewing on every reply would cost a cipher run and defeat caches, for no gain.
const MAX_RENEWAL_INTERVAL: u64 = 3600;

/// Names one sign-in. It stays the same when the cookie is renewed.
pub type SessionId = [u8; 16];

/// Tells secrets apart. `None` stands for no secret.
type SecretId = Option<TokenId>;

/// What every cookie says about itself.
#[derive(Clone, Copy)]
pub struct Session {
    pub id: SessionId,
    pub sealed_at: u64,
    opened_with: SecretId,
}

impl Session {
    pub fn begin(now: u64) -> Self {
        Self { id: random_bytes(), sealed_at: now, opened_with: SecretId::default() }
    }

    /// The session at the start of a cookie's plaintext, and the rest.
    fn read(opened: &Opened, opened_with: SecretId) -> Option<(Self, &[u8])> {
        let (id, rest) = opened.plaintext.split_first_chunk::<16>()?;
        Some((Self { id: *id, sealed_at: opened.sealed_at, opened_with }, rest))
    }

    pub fn renewed(self, now: u64) -> Self {
        Self { sealed_at: now, ..self }
    }

    pub fn is_live(&self, max_age: u64, now: u64) -> bool {
        is_within(self.sealed_at, max_age, now)
    }

    pub fn is_due_for_renewal(&self, max_age: u64, now: u64) -> bool {
        now.saturating_sub(self.sealed_at) >= (max_age / 10).clamp(1, MAX_RENEWAL_INTERVAL)
    }
}

fn is_within(sealed_at: u64, lifetime: u64, now: u64) -> bool {
    sealed_at <= now.saturating_add(CLOCK_SKEW) && now.saturating_sub(sealed_at) <= lifetime
}

/// A kind of value that is sealed with the secret alone.
#[derive(Clone, Copy)]
pub struct SealContext {
    /// What the sealed text starts with.
    pub prefix: &'static str,
    /// HKDF's info. Each kind must have its own, so that none can pass for another.
    pub info: &'static str,
}

/// The cookie secrets: the first seals, and all open.
#[derive(Default)]
pub struct CookieSecrets(Vec<Secret>);

struct Secret {
    id: SecretId,
    bytes: Zeroizing<Vec<u8>>,
}

impl CookieSecrets {
    const MIN_LENGTH: usize = 32;

    /// One secret a line.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
        let read = |line: &str| Secret {
            id: Some(TokenHash::of(line.as_bytes()).id()),
            bytes: Zeroizing::new(line.into()),
        };
        let secrets: Vec<Secret> = lines.map(read).collect();
        if secrets.is_empty() || secrets.iter().any(|secret| secret.bytes.len() < Self::MIN_LENGTH) {
            return Err(
                "each cookie secret needs at least 32 bytes; make one with `openssl rand -base64 32`",
            );
        }
        Ok(Self(secrets))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `None` without a secret.
    fn seal(&self, purpose: SealContext, plaintext: &[u8], now: u64) -> Option<String> {
        let SealContext { prefix, info } = purpose;
        Some(format!("{prefix}{}", Fernet::derive(self.sealing()?, None, info).seal(plaintext, now)))
    }

    fn open_with_any(&self, purpose: SealContext, text: &[u8]) -> Option<(Opened, SecretId)> {
        let SealContext { prefix, info } = purpose;
        let sealed = text.strip_prefix(prefix.as_bytes())?;
        let open = |secret: &Secret| Fernet::derive(&secret.bytes, None, info).open(sealed);
        self.0.iter().find_map(|secret| Some((open(secret)?, secret.id)))
    }

    /// A cookie that holds no token: `<prefix><Fernet(session id ‖ payload)>`.
    pub fn seal_session(&self, purpose: SealContext, session: Session, payload: &[u8]) -> Option<String> {
        self.seal(purpose, &Zeroizing::new([&session.id, payload].concat()), session.sealed_at)
    }

    pub fn open_session(&self, purpose: SealContext, value: &[u8]) -> Option<(Session, Zeroizing<Vec<u8>>)> {
        let (opened, secret) = self.open_with_any(purpose, value)?;
        let (session, payload) = Session::read(&opened, secret)?;
        Some((session, Zeroizing::new(payload.to_vec())))
    }

    /// Whether the cookie that `session` was read from would open now.
    pub fn still_open(&self, session: &Session) -> bool {
        self.opening().any(|(id, _)| id == session.opened_with)
    }

    fn sealing(&self) -> Option<&[u8]> {
        self.0.first().map(|secret| secret.bytes.as_slice())
    }

    /// Each secret, or one `None` if there are no secrets.
    fn opening(&self) -> impl Iterator<Item = (SecretId, Option<&[u8]>)> {
        let secrets = self.0.iter().map(|secret| (secret.id, Some(secret.bytes.as_slice())));
        secrets.chain(self.0.is_empty().then(Default::default))
    }
}

#[cfg(any(feature = "oidc", feature = "oauth"))]
impl CookieSecrets {
    pub fn seal_json(&self, purpose: SealContext, value: &impl serde::Serialize, now: u64) -> Option<String> {
        self.seal(purpose, &Zeroizing::new(serde_json::to_vec(value).ok()?), now)
    }

    /// What was sealed, unless that is more than `lifetime` seconds ago.
    pub fn open_json<T: serde::de::DeserializeOwned>(
        &self,
        purpose: SealContext,
        text: &[u8],
        lifetime: u64,
        now: u64,
    ) -> Option<T> {
        let (opened, _) = self.open_with_any(purpose, text)?;
        serde_json::from_slice(&opened.plaintext).ok().filter(|_| is_within(opened.sealed_at, lifetime, now))
    }
}

/// A cookie that holds a token: `<token id>.<Fernet(session id ‖ token)>`.
pub struct TokenCookie {
    pub session: Session,
    payload: Zeroizing<Vec<u8>>,
}

impl TokenCookie {
    pub fn new(token: &Token, now: u64) -> Self {
        let session = Session::begin(now);
        Self { session, payload: Zeroizing::new([&session.id, token.expose().as_bytes()].concat()) }
    }

    /// The id of the token that `value` claims to hold, and the sealed rest.
    pub fn split(value: &[u8]) -> Option<(TokenId, &[u8])> {
        let (id, rest) = value.split_at_checked(16)?;
        Some((TokenId::parse(id)?, rest.strip_prefix(b".")?))
    }

    pub fn open(sealed: &[u8], hash: &TokenHash, secrets: &CookieSecrets) -> Option<Self> {
        let open =
            |(id, secret)| Some((Fernet::derive(hash.as_bytes(), secret, TOKEN_PURPOSE).open(sealed)?, id));
        let (opened, secret) = secrets.opening().find_map(open)?;
        let (session, token) = Session::read(&opened, secret)?;
        // Whoever reads the config can derive the keys. Only the token inside proves anything.
        (TokenHash::of(token) == *hash).then_some(Self { session, payload: opened.plaintext })
    }

    pub fn seal(&self, hash: &TokenHash, secrets: &CookieSecrets, now: u64) -> String {
        let sealed =
            Fernet::derive(hash.as_bytes(), secrets.sealing(), TOKEN_PURPOSE).seal(&self.payload, now);
        format!("{}.{sealed}", hash.id())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn opens(value: &str, hash: &TokenHash, secrets: &CookieSecrets) -> bool {
        TokenCookie::open(TokenCookie::split(value.as_bytes()).unwrap().1, hash, secrets).is_some()
    }

    #[test]
    fn the_hash_alone_forges_nothing() {
        let hash = Token::mint().hash();
        let secrets = CookieSecrets::default();
        let forged = TokenCookie::new(&Token::from_input(&hash.expose()), 1).seal(&hash, &secrets, 1);
        assert!(!opens(&forged, &hash, &secrets));
    }

    #[test]
    fn the_first_secret_seals_and_all_open() {
        let (old, new) = ("o".repeat(32), "n".repeat(32));
        let secrets = |text: &str| CookieSecrets::parse(text).unwrap();
        let both = secrets(&format!("{new}\r\n{old}\r\n"));
        let token = Token::mint();
        let seal = |with: &CookieSecrets| TokenCookie::new(&token, 1).seal(&token.hash(), with, 1);
        assert!(opens(&seal(&secrets(&old)), &token.hash(), &both));
        assert!(opens(&seal(&both), &token.hash(), &secrets(&new)));
        assert!(!opens(&seal(&both), &token.hash(), &secrets(&old)));
        assert!(!opens(&seal(&CookieSecrets::default()), &token.hash(), &both));
    }

    #[test]
    fn a_session_is_live_between_a_little_skew_and_its_age_limit() {
        let session = Session::begin(1000);
        let live: Vec<bool> = [939, 940, 1100, 1101].map(|now| session.is_live(100, now)).into();
        assert_eq!(live, [false, true, true, false]);
    }
}
