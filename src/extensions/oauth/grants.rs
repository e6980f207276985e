//! Adds, rotates and removes the OAuth grants in the state.

use std::fmt;

use crate::state::{ChangeSet, Grant, RecordId, State};

/// At this limit, a new grant evicts the grantor's oldest.
const MAX_GRANTS_PER_OWNER: usize = 100;
const MAX_ROTATIONS_KEPT: usize = 16;

impl Grant {
    pub fn rotate(&mut self, now: u64) {
        self.generation += 1;
        self.rotated_at.insert(0, now);
        self.rotated_at.truncate(MAX_ROTATIONS_KEPT);
    }

    /// When the refresh token of an earlier `generation` was replaced, if that is still known.
    pub fn replaced_at(&self, generation: u64) -> Option<u64> {
        let age = self.generation.checked_sub(generation)?.checked_sub(1)?;
        self.rotated_at.get(usize::try_from(age).ok()?).copied()
    }
}

impl ChangeSet {
    pub fn add_grant(&mut self, state: &State, grant: Grant) {
        let owned = state.grants_by_owner.list_of(&grant.grantor.owner());
        if owned.len() >= MAX_GRANTS_PER_OWNER {
            self.remove_grant(state, &owned[0].id);
        }
        self.put(grant);
    }

    pub fn remove_grant(&mut self, state: &State, id: &str) -> Option<Grant> {
        state.grant(id).cloned().inspect(|_| self.remove(RecordId::Grant(id.to_owned())))
    }
}

impl fmt::Display for Grant {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { client_name, redirect_host, scope, resource, .. } = self;
        write!(formatter, "{client_name} at {redirect_host}, {scope} on {resource}")
    }
}
