//! Reading typed values out of the merged tree, with errors that say where the value stands.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use figment::value::Value;

use super::ConfigError;
use super::error::{quote_key, unknown_key};
use super::layers::Layers;
use crate::credential::redact;
use crate::util::time::parse_duration;

pub type Result<T, E = ConfigError> = std::result::Result<T, E>;

/// One place in the config, set or not. `null` counts as not set.
#[derive(Clone)]
pub struct Field<'a> {
    layers: &'a Layers<'a>,
    /// Such as `auth.rules[2].path`.
    pub key: String,
    value: Option<&'a Value>,
    /// The variable or flag that it came from, if not from the file.
    origin: Option<&'a str>,
    /// What stands in for the members that it lacks.
    defaults: Option<&'a Value>,
}

impl<'a> Field<'a> {
    pub fn root(layers: &'a Layers<'a>) -> Self {
        Self::detached(layers, String::new(), &layers.merged, None)
    }

    /// A value that was kept out of the merged tree.
    pub fn detached(layers: &'a Layers<'a>, key: String, value: &'a Value, origin: Option<&'a str>) -> Self {
        Self { layers, key, value: Some(value), origin, defaults: None }
    }

    pub fn get(&self, name: &str) -> Self {
        let key = if self.key.is_empty() { name.to_owned() } else { [&self.key, ".", name].concat() };
        let member_of = |object: Option<&'a Value>| object?.as_dict()?.get(name);
        let (own, defaults) = (self.child(key, member_of(self.value)), member_of(self.defaults));
        Self { value: own.value.or(defaults), defaults, ..own }
    }

    pub fn with_defaults(self, defaults: Option<&'a Value>) -> Self {
        Self { defaults, ..self }
    }

    /// Its default, whatever the config says.
    pub fn by_default(&self) -> Self {
        Self { value: self.defaults, ..self.clone() }
    }

    fn child(&self, key: String, value: Option<&'a Value>) -> Self {
        let origin = match value {
            Some(value) if !value.tag().is_default() => self.layers.overridden_by(value),
            _ => self.origin,
        };
        let value = value.filter(|value| !matches!(value, Value::Empty(..)));
        Self { layers: self.layers, key, value, origin, defaults: None }
    }

    pub fn is_set(&self) -> bool {
        self.value.is_some()
    }

    /// Whatever it holds, with any `null` in it.
    pub fn json(&self) -> serde_json::Value {
        serde_json::to_value(self.value).unwrap_or_default()
    }

    /// This field as an object that has no keys but `known`, which are separated by blanks.
    pub fn section(self, known: &str) -> Result<Self> {
        let known: Vec<&str> = known.split_whitespace().collect();
        if self.value.is_some_and(|value| value.as_dict().is_none()) {
            let keys = known.join(", ");
            return Err(self.error(format!("expected an object; write {{ … }} with the keys {keys}")));
        }
        self.unknown_keys(&known).into_iter().next().map_or(Ok(self), Err)
    }

    pub fn unknown_keys(&self, known: &[&str]) -> Vec<ConfigError> {
        let members = self.value.and_then(Value::as_dict).into_iter().flatten();
        let complain = |(name, value): (&String, &'a Value)| {
            self.error_at(self.child(String::new(), Some(value)).origin, Some(name), unknown_key(name, known))
        };
        members.filter(|(name, _)| !known.contains(&name.as_str())).map(complain).collect()
    }

    pub fn items(&self) -> Result<Option<Vec<Self>>> {
        let Some(value) = self.value else { return Ok(None) };
        let items = value.as_array().ok_or_else(|| self.error("expected a list; put the entries in [ ]"))?;
        let child = |(at, item): (usize, &'a Value)| self.child(format!("{}[{at}]", self.key), Some(item));
        Ok(Some(items.iter().enumerate().map(child).collect()))
    }

    /// The items of a list, or the one value that stands in its place.
    pub fn one_or_more(&self, remedy: &str) -> Result<Vec<Self>> {
        match self.items() {
            Ok(Some(items)) if items.is_empty() => Err(self.error(format!("the list is empty; {remedy}"))),
            Ok(items) => Ok(items.unwrap_or_default()),
            Err(_) => Ok(vec![self.clone()]),
        }
    }

    /// The members of an object whose keys the user chooses.
    pub fn members(&self, check: fn(&str) -> Result<(), &'static str>) -> Result<Vec<(&'a str, Self)>> {
        let Some(value) = self.value else { return Ok(Vec::new()) };
        let members =
            value.as_dict().ok_or_else(|| self.error("expected an object; write { \"name\": { … } }"))?;
        let member = |name: &'a String| match check(name) {
            Ok(()) => Ok((name.as_str(), self.get(name))),
            Err(problem) => {
                Err(self.error_at(self.origin, Some(name), format!("{}: {problem}", quote_key(name))))
            }
        };
        members
            .keys()
            .map(member)
            .filter(|member| member.as_ref().map_or(true, |(_, field)| field.is_set()))
            .collect()
    }

    /// A list of texts. A variable may also give them separated by commas.
    pub fn list<T, E: Display>(&self, parse: impl Fn(&'a str) -> Result<T, E>) -> Result<Option<Vec<T>>> {
        if let (Some(text), Some(_)) = (self.value.and_then(Value::as_str), self.origin) {
            let items = text.split(',').map(|item| parse(item.trim()).map_err(|problem| self.error(problem)));
            return items.collect::<Result<_>>().map(Some);
        }
        self.items()?.map(|items| items.iter().map(|item| item.require(&parse)).collect()).transpose()
    }

    /// A list that narrows something down, and so would allow nothing if it were empty.
    pub fn limit<T, E: Display>(
        &self,
        remedy: &str,
        parse: fn(&str) -> Result<T, E>,
    ) -> Result<Option<Vec<T>>> {
        match self.list(parse)? {
            Some(items) if items.is_empty() => Err(self.error(format!("the list is empty; {remedy}"))),
            items => Ok(items),
        }
    }

    pub fn parse<T, E: Display>(&self, parse: impl FnOnce(&'a str) -> Result<T, E>) -> Result<Option<T>> {
        let Some(value) = self.value else { return Ok(None) };
        let text =
            value.as_str().ok_or_else(|| self.error("expected text; put the value in double quotes"))?;
        parse(text).map(Some).map_err(|problem| self.error(problem))
    }

    pub fn require<T, E: Display>(&self, parse: impl FnOnce(&'a str) -> Result<T, E>) -> Result<T> {
        self.parse(parse)?.ok_or_else(|| self.error("this is required; add it"))
    }

    pub fn flag(&self, default: bool) -> Result<bool> {
        let Some(value) = self.value else { return Ok(default) };
        let from_text =
            || match value.as_str().filter(|_| self.origin.is_some())?.to_ascii_lowercase().as_str() {
                "true" | "1" => Some(true),
                "false" | "0" => Some(false),
                _ => None,
            };
        value.to_bool().or_else(from_text).ok_or_else(|| self.error("expected true or false, without quotes"))
    }

    pub fn number(&self, default: u64) -> Result<u64> {
        let Some(value) = self.value else { return Ok(default) };
        let from_text = || value.as_str().filter(|_| self.origin.is_some())?.parse().ok();
        let number = value.to_u128().and_then(|number| number.try_into().ok()).or_else(from_text);
        number.ok_or_else(|| self.error("expected a whole number, without quotes"))
    }

    /// A duration of at least a second, in seconds.
    pub fn duration(&self, default: u64) -> Result<u64> {
        if self.value.is_some_and(|value| value.to_num().is_some()) {
            return Err(self.error("a duration needs a unit; write it like \"90s\" or \"30d\""));
        }
        match self.parse(parse_duration)? {
            Some(0) => Err(self.error("must be at least 1s")),
            seconds => Ok(seconds.unwrap_or(default)),
        }
    }

    pub fn path(&self) -> Result<Option<PathBuf>> {
        self.parse(|text| {
            if text.is_empty() {
                Err("the path is empty; use null for none")
            } else {
                Ok(self.resolve_path(text))
            }
        })
    }

    /// A path in the file is relative to the file.
    pub fn resolve_path(&self, path: &str) -> PathBuf {
        let file = self.layers.document.filter(|_| self.origin.is_none());
        file.and_then(|file| file.path.parent()).unwrap_or(Path::new("")).join(path)
    }

    /// The contents of the file that this field names, or of the variable that stands in for it.
    pub fn file<T, E: Display>(&self, parse: impl FnOnce(&str) -> Result<T, E>) -> Result<Option<T>> {
        if let Some(secret) = self.layers.secrets.iter().find(|secret| secret.key == self.key) {
            let parsed = parse(&secret.text).map_err(|problem| ConfigError::new(&secret.origin, problem));
            return parsed.map(Some);
        }
        let Some(path) = self.path()? else { return Ok(None) };
        // A path that leads nowhere may be the secret itself, put in the wrong place.
        let text = self.layers.inputs.read_for(&self.key, &path).map_err(|problem| self.error(problem))?;
        let shown = redact(&path.display().to_string());
        parse(&text).map(Some).map_err(|problem| self.error(format!("{shown}: {problem}")))
    }

    /// A file that this field's own file names, relative to that.
    pub fn named_file(&self, name: &str) -> Result<String, String> {
        let own = self.path().ok().flatten().unwrap_or_default();
        let text = self
            .layers
            .inputs
            .read_for(&format!("{} (a file that it names)", self.key), &own.with_file_name("").join(name))?;
        Ok(text.to_string())
    }

    pub fn error(&self, problem: impl Display) -> ConfigError {
        self.error_at(self.origin, None, problem)
    }

    fn error_at(&self, origin: Option<&str>, member: Option<&str>, problem: impl Display) -> ConfigError {
        let steps = self.key.split(['.', '[', ']']).filter(|step| !step.is_empty()).chain(member);
        let place = match (origin, self.layers.document) {
            (None, Some(document)) => document.place_of(steps),
            (origin, _) => origin.unwrap_or("config").to_owned(),
        };
        let separator = if self.key.is_empty() { "" } else { ": " };
        ConfigError::new(place, format!("{}{separator}{problem}", self.key))
    }
}

pub fn parse_name(text: &str) -> Result<String, &'static str> {
    let name = Some(text.trim().to_owned()).filter(|name| !name.is_empty());
    name.ok_or("it is empty; fill it in, or remove the key")
}
