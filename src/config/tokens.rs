//! The token list, from whichever source wins.

use super::layers::{Layers, Override, to_value};
use super::{ConfigError, Field, Result, read_permissions};
use crate::credential::TokenHash;
use crate::policy::{Permissions, Role, Source, TokenEntry, TokenSet, parse_label};
use crate::util::time::parse_time;

pub const TOKENS_KEY: &str = "auth.admin_tokens";

/// A token list from a variable or a flag.
pub struct TokenOverride {
    pub source: Source,
    pub setting: Override,
}

#[derive(Default)]
pub struct Tokens {
    pub set: TokenSet,
    /// `None` if no source has a list, not even an empty one.
    pub source: Option<Source>,
    /// The file, variable or flag that the list is in.
    pub origin: String,
}

impl Tokens {
    /// Shadowed lists are checked too, so that they hold no surprise for the day the shadow is lifted.
    pub fn read(
        layers: &Layers<'_>,
        overrides: &[TokenOverride],
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let nested = Field::root(layers).get("auth").get("admin_tokens");
        if nested.is_set() {
            return Err(nested.error("set the list with TOKENGATE_ADMIN_TOKEN_HASHES instead"));
        }
        let mut winner = from_file(layers)?;
        for TokenOverride { source, setting } in overrides {
            if !winner.set.is_empty() {
                warnings.push(format!(
                    "{} shadows {} in {} ({}); they are ignored while it is set",
                    setting.origin,
                    count_tokens(winner.set.len()),
                    winner.origin,
                    name_some(&winner.set),
                ));
            }
            let set = from_override(layers, setting)?;
            winner = Self { set, source: Some(*source), origin: setting.origin.clone() };
        }
        Ok(winner)
    }
}

pub fn count_tokens(count: usize) -> String {
    format!("{count} token{}", if count == 1 { "" } else { "s" })
}

fn name_some(set: &TokenSet) -> String {
    const SHOWN: usize = 5;
    let labels = set.iter().take(SHOWN).map(|entry| format!("{:?}", entry.label));
    labels.chain((set.len() > SHOWN).then(|| "…".to_owned())).collect::<Vec<_>>().join(", ")
}

fn from_file(layers: &Layers<'_>) -> Result<Tokens> {
    let Some((document, list)) = layers.document.and_then(|file| Some((file, file.token_list()?))) else {
        return Ok(Tokens::default());
    };
    let items = list.items().ok_or_else(|| {
        let problem = format!("{TOKENS_KEY}: expected a list; write [ {{ \"hash\": \"sha256:…\" }} ]");
        ConfigError::new(document.place_of(TOKENS_KEY.split('.')), problem)
    })?;
    let mut set = TokenSet::with_capacity(items.len());
    for (index, item) in items.iter().enumerate() {
        let value = to_value(item, None);
        add_entry(&mut set, Field::detached(layers, format!("{TOKENS_KEY}[{index}]"), &value, None))?;
    }
    Ok(Tokens { set, source: Some(Source::File), origin: document.path.display().to_string() })
}

fn from_override(layers: &Layers<'_>, setting: &Override) -> Result<TokenSet> {
    let set = if setting.text.starts_with('[') {
        let (value, mut set) = (setting.value()?, TokenSet::default());
        let list = Field::detached(layers, TOKENS_KEY.to_owned(), &value, Some(&setting.origin));
        list.items()?.into_iter().flatten().try_for_each(|item| add_entry(&mut set, item))?;
        set
    } else {
        parse_hash_list(&setting.text).map_err(|problem| ConfigError::new(&setting.origin, problem))?
    };
    if set.is_empty() {
        // `"$A,$B"` with both unset must not replace the file's tokens with nothing.
        return Err(ConfigError::new(&setting.origin, "the list has no hash; add one, or unset it"));
    }
    Ok(set)
}

fn add_entry(set: &mut TokenSet, item: Field<'_>) -> Result<()> {
    let item = item.section("label hash role paths services tools in_url expires_at limits networks")?;
    let entry = TokenEntry::new(
        item.get("hash").require(TokenHash::parse)?,
        item.get("label").parse(parse_label)?,
        read_permissions(&item, Some(Role::Admin))?,
        item.get("expires_at").parse(parse_time)?,
    );
    set.insert(entry).map_err(|first| {
        item.get("hash")
            .error(format!("the same hash is already in {TOKENS_KEY}[{first}]; remove one of the two"))
    })
}

/// `laptop=sha256:…,sha256:…`
pub fn parse_hash_list(text: &str) -> Result<TokenSet, String> {
    let mut set = TokenSet::default();
    for (index, item) in text.split([',', '\n']).filter(|item| !item.trim().is_empty()).enumerate() {
        let at = |problem: &dyn std::fmt::Display| format!("entry {}: {problem}", index + 1);
        let (label, hash) = item.rsplit_once('=').unwrap_or(("", item));
        let hash = TokenHash::parse(hash).map_err(|problem| at(&problem))?;
        let label = parse_label(label).map_err(|problem| at(&problem))?;
        set.insert(TokenEntry::new(hash, Some(label), Permissions::unrestricted(Role::Admin), None))
            .map_err(|first| {
                at(&format!("the same hash is already entry {}; remove one of the two", first + 1))
            })?;
    }
    Ok(set)
}
