//! Password hashing with Argon2id. A hash takes 46 MiB, so a small thread pool with a bounded queue computes them.

use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, LazyLock, Mutex};
use std::thread;

use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use argon2::{Argon2, Params};
use tokio::sync::oneshot;
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use crate::response::{ApiError, ApiResult};
use crate::util::lock;

const MAX_LEN: usize = 1024;

/// One pass over 46 MiB is one of OWASP's recommended settings. With glibc's allocator, a block under 32 MiB would stay
/// on the heap, which a flood of logins would fragment.
const MEMORY_KIB: u32 = 47_104;

/// A plaintext password. It has no `Debug` or `Display`, and is zeroized on drop.
pub struct Password(Zeroizing<String>);

impl Password {
    /// Normalizes to NFC, since keyboards differ in how they encode an accent.
    pub fn new(text: &str) -> Self {
        Self(Zeroizing::new(text.nfc().collect()))
    }

    /// Validates the length of a new password.
    pub fn check_length(&self, min: usize) -> Result<(), String> {
        let is_valid = (min..=MAX_LEN).contains(&self.0.chars().count());
        is_valid.then_some(()).ok_or_else(|| format!("The password must have {min} to {MAX_LEN} characters."))
    }

    /// A PHC string, with a fresh salt.
    pub fn hash(&self) -> Option<String> {
        let hasher = Argon2::from(Params::new(MEMORY_KIB, 1, 1, None).ok()?);
        hasher.hash_password(self.0.as_bytes()).ok().map(|hash| hash.to_string())
    }

    pub fn matches(&self, hash: &str) -> bool {
        PasswordHash::new(hash)
            .is_ok_and(|hash| Argon2::default().verify_password(self.0.as_bytes(), &hash).is_ok())
    }
}

pub fn parse_username(text: &str) -> Result<String, &'static str> {
    let name: String = text.trim().nfc().collect();
    let is_valid = (1..=64).contains(&name.chars().count())
        && !name.contains(char::is_control)
        && !crate::credential::looks_secret(&name);
    let problem = "The user name must have 1 to 64 characters, on one line, and not be a token.";
    is_valid.then_some(name).ok_or(problem)
}

const MAX_THREADS: usize = 2;
const MAX_QUEUED: usize = 32;

type Job = Box<dyn FnOnce() + Send>;

static QUEUE: LazyLock<SyncSender<Job>> = LazyLock::new(|| {
    let (sender, receiver) = mpsc::sync_channel::<Job>(MAX_QUEUED);
    let receiver = Arc::new(Mutex::new(receiver));
    let half_the_cores = thread::available_parallelism().map_or(1, |cores| cores.get() / 2);
    for _ in 0..half_the_cores.clamp(1, MAX_THREADS) {
        let receiver = receiver.clone();
        let jobs = std::iter::from_fn(move || lock(&receiver).recv().ok());
        let builder = thread::Builder::new().name("tokengate-hash".to_owned());
        if let Err(error) = builder.spawn(|| jobs.for_each(|job| job())) {
            tracing::error!("cannot start a thread for hashing passwords: {error}");
        }
    }
    sender
});

/// Runs `work` on the pool. Fails with 429 if the queue is full.
pub async fn queued<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> ApiResult<T> {
    let (sender, result) = oneshot::channel();
    let job = move || {
        // Skip the work if the request was cancelled while it was queued.
        if !sender.is_closed() {
            let _ = sender.send(work());
        }
    };
    let sent = QUEUE.try_send(Box::new(job));
    sent.map_err(|_| ApiError::too_many("Too many password checks are waiting", 1))?;
    result.await.map_err(|_| ApiError::internal())
}
