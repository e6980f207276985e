//! Built-in settings and rules for known services. A later release must never let one allow more.

use std::sync::OnceLock;

use figment::value::Value;

use super::error::closest_match;
use super::jsonc::Node;
use super::layers::to_value;

pub struct Preset {
    pub name: &'static str,
    pub summary: &'static str,
    /// The keys of a service, as JSON.
    pub text: &'static str,
    keys: OnceLock<Option<Value>>,
}

macro_rules! preset {
    ($name:literal, $summary:literal) => {
        Preset {
            name: $name,
            summary: $summary,
            text: include_str!(concat!("../../config/presets/", $name, ".json")),
            keys: OnceLock::new(),
        }
    };
}

pub static PRESETS: [Preset; 12] = [
    preset!("chroma", "Chroma: queries only read"),
    preset!("git", "Git over HTTP: a reader clones and fetches"),
    preset!("jupyter", "JupyterLab and Jupyter Server: a reader browses, and runs nothing"),
    preset!("mcp", "An MCP server at /mcp: a reader connects and lists"),
    preset!("mlflow", "MLflow's tracking server: searches only read"),
    preset!("ollama", "Ollama: a reader uses the models, and manages none"),
    preset!("openai", "Any server with OpenAI's API: a reader uses the models"),
    preset!("prometheus", "Prometheus: queries only read"),
    preset!("pypi", "A Python package index: a reader installs"),
    preset!("tensorboard", "TensorBoard: its charts only read"),
    preset!("victoriametrics", "Single-node VictoriaMetrics: only its queries read, whatever the method"),
    preset!("webdav", "A WebDAV server: a reader lists and downloads"),
];

impl Preset {
    pub fn find(text: &str) -> Result<&'static Self, String> {
        PRESETS.iter().find(|preset| preset.name.eq_ignore_ascii_case(text.trim())).ok_or_else(|| {
            let names = PRESETS.each_ref().map(|preset| preset.name);
            match closest_match(text, &names) {
                Some(meant) => format!("not a preset; did you mean \"{meant}\"?"),
                None => format!("not a preset; use one of {}", names.join(", ")),
            }
        })
    }

    pub(super) fn keys(&self) -> Option<&Value> {
        self.keys.get_or_init(|| Node::parse(self.text).ok().map(|root| to_value(&root, None))).as_ref()
    }
}
