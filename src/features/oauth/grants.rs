//! Keeping grants in the state.

use crate::state::{Document, Grant, Grantor};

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

impl Document {
    pub fn add_grant(&mut self, grant: Grant) {
        let theirs: Vec<usize> = (0..self.grants.len())
            .filter(|&index| is_same_caller(&self.grants[index].grantor, &grant.grantor))
            .collect();
        if theirs.len() >= MOST_GRANTS_EACH {
            self.grants.remove(theirs[0]);
        }
        self.grants.push(grant);
    }

    pub fn remove_grant(&mut self, id: &str) -> Option<Grant> {
        Some(self.grants.remove(self.grants.iter().position(|grant| grant.id == id)?))
    }
}

fn is_same_caller(one: &Grantor, other: &Grantor) -> bool {
    match one {
        Grantor::Sso { user } => other.is_user(&user.id()),
        _ => one == other,
    }
}

impl std::fmt::Display for Grant {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { client_name, redirect_host, scope, resource, .. } = self;
        write!(formatter, "{client_name} at {redirect_host}, {scope} on {resource}")
    }
}
