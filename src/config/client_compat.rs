//! What a service's clients expect of the gate: where they put their token, and how they read an error.

use http::HeaderName;

use super::{Field, Result};

/// The header that holds a token for every service.
pub const API_KEY: &str = "x-api-key";

pub struct ClientCompat {
    /// In lower case.
    pub token_headers: Vec<String>,
    pub error_format: ErrorFormat,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum ErrorFormat {
    #[default]
    Native,
    OpenAi,
    Ollama,
}

impl ClientCompat {
    pub const KEYS: &str = "token_headers error_format";

    pub fn read(section: &Field<'_>) -> Result<Self> {
        Ok(Self {
            token_headers: section.get("token_headers").list(parse_header)?.unwrap_or_default(),
            error_format: section.get("error_format").parse(parse_format)?.unwrap_or_default(),
        })
    }
}

pub fn parse_header(text: &str) -> Result<String, &'static str> {
    const TAKEN: &str = "accept authorization connection cookie destination expect forwarded host origin referer te trailer transfer-encoding upgrade user-agent";
    const TAKEN_FAMILIES: &str = "accept- content- sec- x-auth-request- x-forwarded- x-original-";
    let name = text
        .trim()
        .parse::<HeaderName>()
        .map_err(|_| "not a header's name; write it like api-key")?
        .to_string();
    let is_taken = TAKEN.split(' ').any(|taken| name == taken)
        || TAKEN_FAMILIES.split(' ').any(|start| name.starts_with(start));
    if is_taken {
        Err("that header has a meaning of its own, and a Bearer or Basic always works; remove it")
    } else {
        Ok(name)
    }
}

fn parse_format(text: &str) -> Result<ErrorFormat, &'static str> {
    match text.trim().to_ascii_lowercase().as_str() {
        "tokengate" => Ok(ErrorFormat::Native),
        "openai" => Ok(ErrorFormat::OpenAi),
        "ollama" => Ok(ErrorFormat::Ollama),
        _ => Err("not a format; use openai, ollama or tokengate"),
    }
}
