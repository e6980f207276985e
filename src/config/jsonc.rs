//! JSON with comments and trailing commas, parsed into a tree that has the position of each value.
//!
//! Built on `jsonc-parser`'s scanner rather than its syntax tree, which accepts repeated keys and takes several
//! times the memory for a long token list.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::ops::Range;

use jsonc_parser::tokens::Token;
use jsonc_parser::{Scanner, ScannerOptions};

use super::error::quote_key;

const MAX_DEPTH: usize = 64;

/// The depth of an entry in a section's list, such as `auth.admin_tokens[0]`.
const ENTRY_DEPTH: usize = 4;

pub struct Node<'a> {
    pub span: Range<usize>,
    pub value: Json<'a>,
}

pub enum Json<'a> {
    Null,
    Bool(bool),
    Number(&'a str),
    String(Cow<'a, str>),
    Array(Box<[Node<'a>]>),
    Object(Box<[Member<'a>]>),
    /// The unparsed text of a list entry. As trees, 100,000 entries would take more memory than the tokens themselves.
    Lazy(&'a str),
}

pub struct Member<'a> {
    pub key: Cow<'a, str>,
    pub key_offset: usize,
    pub node: Node<'a>,
}

#[derive(Debug)]
pub struct SyntaxError {
    pub offset: usize,
    pub problem: String,
}

impl<'a> Node<'a> {
    pub fn parse(text: &'a str) -> Result<Self, SyntaxError> {
        let mut parser = Parser::new(text, 0);
        let Some(first) = parser.next_or_end()? else {
            return parser.fail("the file is empty; it needs at least {}");
        };
        let node = parser.value(first, 1)?;
        match parser.next_or_end()? {
            None => Ok(node),
            Some(_) => parser.fail("text follows the closing bracket; remove it, or the bracket too many"),
        }
    }

    /// Parses a lazy entry.
    pub fn parse_lazy(&self) -> Option<Self> {
        let Json::Lazy(text) = self.value else { return None };
        let mut parser = Parser::new(text, self.span.start);
        // It was read once already, so this cannot fail.
        parser.next().and_then(|first| parser.value(first, ENTRY_DEPTH)).ok()
    }

    pub fn member(&self, key: &str) -> Option<&Member<'a>> {
        let Json::Object(members) = &self.value else { return None };
        members.iter().find(|member| member.key == key)
    }

    pub fn get(&self, key: &str) -> Option<&Self> {
        self.member(key).map(|member| &member.node)
    }

    pub fn items(&self) -> Option<&[Self]> {
        let Json::Array(items) = &self.value else { return None };
        Some(items)
    }
}

struct Parser<'a> {
    scanner: Scanner<'a>,
    text: &'a str,
    /// Where `text` starts in the file.
    base: usize,
}

impl<'a> Parser<'a> {
    fn new(text: &'a str, base: usize) -> Self {
        Self { scanner: Scanner::new(text, &ScannerOptions::default()), text, base }
    }

    fn value(&mut self, first: Token<'a>, depth: usize) -> Result<Node<'a>, SyntaxError> {
        let start = self.scanner.token_start();
        let value = match first {
            Token::OpenBrace | Token::OpenBracket if depth > MAX_DEPTH => {
                return self.fail("nested deeper than the limit of 64 levels; flatten it");
            }
            Token::OpenBrace => Json::Object(self.members(depth)?),
            Token::OpenBracket => {
                Json::Array(self.list(&Token::CloseBracket, |parser, token| parser.item(token, depth + 1))?)
            }
            Token::String(text) => Json::String(text),
            Token::Number(digits) => Json::Number(digits),
            Token::Boolean(flag) => Json::Bool(flag),
            Token::Null => Json::Null,
            _ => self.fail("expected a value; put text in double quotes, and remove any stray comma")?,
        };
        Ok(Node { span: self.base + start..self.base + self.scanner.token_end(), value })
    }

    fn item(&mut self, first: Token<'a>, depth: usize) -> Result<Node<'a>, SyntaxError> {
        let mut node = self.value(first, depth)?;
        if depth == ENTRY_DEPTH && matches!(node.value, Json::Object(_)) {
            node.value = Json::Lazy(&self.text[node.span.clone()]);
        }
        Ok(node)
    }

    fn members(&mut self, depth: usize) -> Result<Box<[Member<'a>]>, SyntaxError> {
        let members = self.list(&Token::CloseBrace, |parser, token| {
            let Token::String(key) = token else {
                return parser.fail("expected a key; put it in double quotes, and remove any stray comma");
            };
            let key_offset = parser.base + parser.scanner.token_start();
            if parser.next()? != Token::Colon {
                return parser.fail("expected a colon after the key; add it");
            }
            let first = parser.next()?;
            Ok(Member { key, key_offset, node: parser.value(first, depth + 1)? })
        })?;
        let mut seen: BTreeSet<&str> = BTreeSet::new();
        match members.iter().find(|member| !seen.insert(&member.key)) {
            Some(Member { key, key_offset, .. }) => Err(SyntaxError {
                offset: *key_offset,
                problem: format!("the key {} is repeated; merge the two, or remove one", quote_key(key)),
            }),
            None => Ok(members),
        }
    }

    fn list<T>(
        &mut self,
        close: &Token<'a>,
        item: impl Fn(&mut Self, Token<'a>) -> Result<T, SyntaxError>,
    ) -> Result<Box<[T]>, SyntaxError> {
        let mut items = Vec::new();
        let mut token = self.next()?;
        while token != *close {
            items.push(item(self, token)?);
            token = match self.next()? {
                Token::Comma => self.next()?,
                token if token == *close => token,
                _ => self.fail(format!("expected a comma or {} before this; add it", close.as_str()))?,
            };
        }
        Ok(items.into())
    }

    fn next(&mut self) -> Result<Token<'a>, SyntaxError> {
        let early = "the file ends early, as if half-written; close its brackets";
        self.next_or_end()?.map_or_else(|| self.fail(early), Ok)
    }

    fn next_or_end(&mut self) -> Result<Option<Token<'a>>, SyntaxError> {
        loop {
            match self.scanner.scan() {
                Ok(Some(Token::CommentLine(_) | Token::CommentBlock(_))) => {}
                Ok(token) => return Ok(token),
                Err(error) => {
                    let problem = format!(
                        "not valid JSON ({}); check that quotes are straight and closed, and that comments start with //",
                        error.kind().to_string().to_lowercase()
                    );
                    return Err(SyntaxError { offset: error.range().start, problem });
                }
            }
        }
    }

    fn fail<T>(&self, problem: impl ToString) -> Result<T, SyntaxError> {
        Err(SyntaxError { offset: self.scanner.token_start(), problem: problem.to_string() })
    }
}
