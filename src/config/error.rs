//! `ConfigError`, and the messages for unknown keys.

/// A config that cannot be used.
///
/// Its message is one line with the place (file, line and column, or the variable or flag), the problem and
/// the fix. It never repeats a value, which might be a secret.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{place}: {problem}")]
#[non_exhaustive]
pub struct ConfigError {
    place: String,
    problem: String,
    /// Whether the cause may go away by itself, so that a restart is worth a try.
    pub(crate) is_transient: bool,
}

impl ConfigError {
    pub(crate) fn new(place: impl ToString, problem: impl ToString) -> Self {
        Self { place: place.to_string(), problem: problem.to_string(), is_transient: false }
    }

    pub(crate) fn transient(self) -> Self {
        Self { is_transient: true, ..self }
    }

    pub(crate) fn with_note(&self, note: &str) -> Self {
        Self::new(&self.place, format!("{} ({note})", self.problem))
    }
}

/// Quotes a key for a message, unless it could be a token that was put in the wrong place.
pub fn quote_key(name: &str) -> String {
    let plain = name.chars().all(|c| !c.is_control() && !c.is_ascii_digit());
    let is_safe = plain && name.len() <= 40 && !name.starts_with("tg_");
    if is_safe { format!("\"{name}\"") } else { "(not shown)".to_owned() }
}

/// The entry of `known` that `name` is probably a typo of.
pub fn closest_match<'a>(name: &str, known: &[&'a str]) -> Option<&'a str> {
    let name: String = name.chars().take(64).flat_map(char::to_lowercase).collect();
    let distance = |candidate: &str| {
        let candidate = candidate.to_lowercase();
        let overlaps = name.len() > 3 && (candidate.contains(&name) || name.contains(&candidate));
        if overlaps { 2 } else { strsim::damerau_levenshtein(&name, &candidate) }
    };
    known.iter().copied().min_by_key(|candidate| distance(candidate)).filter(|best| distance(best) <= 2)
}

pub fn unknown_key(name: &str, known: &[&str]) -> String {
    match closest_match(name, known) {
        Some(meant) => format!("unknown key {}; did you mean \"{meant}\"?", quote_key(name)),
        None => format!("unknown key {}; the keys here are {}", quote_key(name), known.join(", ")),
    }
}
