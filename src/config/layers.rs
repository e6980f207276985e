//! File, then environment, then flags: merged into one tree that remembers where each value came from.

use std::path::Path;

use figment::value::{Dict, Map, Value};
use figment::{Figment, Metadata, Profile, Provider};

use super::ConfigError;
use super::jsonc::{Json, Node};
use super::watched_files::WatchedFiles;
use crate::util::position;

const FILE_LAYER: &str = "file";

/// A parsed config file.
pub struct Document<'a> {
    pub path: &'a Path,
    pub text: &'a str,
    pub root: Node<'a>,
}

impl<'a> Document<'a> {
    pub fn parse(path: &'a Path, text: &'a str) -> Result<Self, ConfigError> {
        let error = |offset: usize, problem: &str| ConfigError::new(place_in(path, text, offset), problem);
        let root = Node::parse(text).map_err(|syntax| error(syntax.offset, &syntax.problem))?;
        if !matches!(root.value, Json::Object(_)) {
            return Err(error(root.span.start, "a config is a JSON object; start it with {"));
        }
        Ok(Self { path, text, root })
    }

    pub fn token_list(&self) -> Option<&Node<'a>> {
        self.root.get("auth")?.get("admin_tokens").filter(|list| !matches!(list.value, Json::Null))
    }

    /// Where `steps` lead, or the nearest place on the way that exists.
    pub fn place_of<'s>(&self, steps: impl Iterator<Item = &'s str>) -> String {
        place_in(self.path, self.text, offset_of(&self.root, steps).unwrap_or(self.root.span.start))
    }
}

/// `None` if not even the first step exists.
fn offset_of<'s>(node: &Node<'_>, mut steps: impl Iterator<Item = &'s str>) -> Option<usize> {
    if let Some(entry) = node.parse_lazy() {
        return offset_of(&entry, steps);
    }
    let step = steps.next()?;
    let item = || node.items()?.get(step.parse::<usize>().ok()?).map(|item| (item, item.span.start));
    let (child, offset) = node.member(step).map(|member| (&member.node, member.key_offset)).or_else(item)?;
    offset_of(child, steps).or(Some(offset))
}

fn place_in(path: &Path, text: &str, offset: usize) -> String {
    format!("{}:{}", path.display(), position(text, offset))
}

/// One key, set by a variable or a flag.
#[derive(Clone)]
pub struct Override {
    /// The variable's or flag's name.
    pub origin: String,
    pub key: String,
    pub text: String,
}

impl Override {
    /// Lists, objects and `null` are written as JSON. Anything else is text, which each setting reads its own way.
    pub fn value(&self) -> Result<Value, ConfigError> {
        if !self.text.starts_with(['[', '{']) && self.text != "null" || self.key.ends_with(".listen") {
            return Ok(self.text.as_str().into());
        }
        let node =
            Node::parse(&self.text).map_err(|syntax| ConfigError::new(&self.origin, syntax.problem))?;
        Ok(to_value(&node, None))
    }
}

pub struct Layers<'a> {
    pub document: Option<&'a Document<'a>>,
    pub inputs: &'a WatchedFiles,
    pub merged: Value,
    /// By the key of the file that each stands in for.
    pub secrets: Vec<Override>,
    figment: Figment,
}

impl<'a> Layers<'a> {
    pub fn merge(
        document: Option<&'a Document<'a>>,
        overrides: &[Override],
        inputs: &'a WatchedFiles,
    ) -> Result<Self, ConfigError> {
        let mut figment = Figment::new();
        if let Some(document) = document {
            // The token list can be huge and is replaced whole, never merged, so it is read entry by entry.
            let value = to_value(&document.root, document.token_list());
            figment = figment.merge(Layer { name: FILE_LAYER.to_owned(), value });
        }
        for setting in overrides {
            let value = figment::util::nest(&setting.key, setting.value()?);
            figment = figment.merge(Layer { name: setting.origin.clone(), value });
        }
        let merged = figment.find_value("").map_err(|error| ConfigError::new("config", error.kind))?;
        Ok(Self { document, inputs, merged, secrets: Vec::new(), figment })
    }

    /// The variable or flag that set `value`; `None` if the file did.
    pub fn overridden_by(&self, value: &Value) -> Option<&str> {
        self.figment.get_metadata(value.tag()).map(|layer| &*layer.name).filter(|&name| name != FILE_LAYER)
    }
}

struct Layer {
    name: String,
    value: Value,
}

impl Provider for Layer {
    fn metadata(&self) -> Metadata {
        Metadata::named(self.name.clone())
    }

    fn data(&self) -> figment::Result<Map<Profile, Dict>> {
        Ok(Profile::Default.collect(self.value.as_dict().cloned().unwrap_or_default()))
    }
}

pub fn to_value(node: &Node<'_>, left_out: Option<&Node<'_>>) -> Value {
    match &node.value {
        Json::Null => figment::value::Empty::None.into(),
        Json::Bool(flag) => (*flag).into(),
        Json::Number(digits) => digits.parse::<u64>().map_or(f64::NAN.into(), Value::from),
        Json::String(text) => text.as_ref().into(),
        Json::Array(items) => {
            items.iter().map(|item| to_value(item, left_out)).collect::<Vec<Value>>().into()
        }
        Json::Lazy(_) => node.parse_lazy().map_or(f64::NAN.into(), |entry| to_value(&entry, None)),
        Json::Object(members) => {
            let kept =
                members.iter().filter(|member| left_out.is_none_or(|node| node.span != member.node.span));
            let dict: Dict =
                kept.map(|member| (member.key.to_string(), to_value(&member.node, left_out))).collect();
            Value::Dict(figment::value::Tag::Default, dict)
        }
    }
}
