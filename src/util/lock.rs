//! Taking a lock.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// No lock here guards a value that a panic could leave half changed, and revoking must keep working.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
