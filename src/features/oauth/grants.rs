//! Keeping grants in the state.

use crate::state::{Draft, Grant, RecordId, Stored};

/// Beyond this many, a grantor's oldest grant makes way.
const MOST_GRANTS_EACH: usize = 100;
const MOST_ROTATIONS_KEPT: usize = 16;

impl Grant {
    pub fn rotate(&mut self, now: u64) {
        self.generation += 1;
        self.rotated_at.insert(0, now);
        self.rotated_at.truncate(MOST_ROTATIONS_KEPT);
    }

    /// When the refresh token of an earlier `generation` was replaced, if that is still known.
    pub fn replaced_at(&self, generation: u64) -> Option<u64> {
        let age = self.generation.checked_sub(generation)?.checked_sub(1)?;
        self.rotated_at.get(usize::try_from(age).ok()?).copied()
    }
}

impl Draft {
    pub fn add_grant(&mut self, stored: &Stored, grant: Grant) {
        let theirs = stored.grants_by_owner.list_of(&grant.grantor.owner());
        if theirs.len() >= MOST_GRANTS_EACH {
            self.remove_grant(stored, &theirs[0].id);
        }
        self.put(grant);
    }

    pub fn remove_grant(&mut self, stored: &Stored, id: &str) -> Option<Grant> {
        stored.grant(id).cloned().inspect(|_| self.remove(RecordId::Grant(id.to_owned())))
    }
}

impl std::fmt::Display for Grant {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { client_name, redirect_host, scope, resource, .. } = self;
        write!(formatter, "{client_name} at {redirect_host}, {scope} on {resource}")
    }
}
