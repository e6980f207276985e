//! Small changes to JSON text that leave every other byte, comments included, as it was.

use std::ops::Range;

use jsonc_parser::tokens::Token;
use jsonc_parser::{Scanner, ScannerOptions};

use super::jsonc::{Json, Node};

const INDENT: &str = "  ";

/// Adds `item` at the end of a list or object, on a line of its own so that deleting the line removes it.
pub fn append_line(text: &str, container: &Node<'_>, item: &str) -> String {
    let newline = if text.contains("\r\n") { "\r\n" } else { "\n" };
    let close = container.span.end - 1;
    let outer_indent = indent_at(text, container.span.start);
    let last = parts(container).pop();
    let indent = match &last {
        Some(last) if starts_line(text, last.start) => indent_at(text, last.start).to_owned(),
        _ => format!("{outer_indent}{INDENT}"),
    };
    let keeps_trailing_comma = last.as_ref().is_some_and(|last| comma_after(text, last.end).is_some());
    let content_end = text[..close].trim_end().len();

    let mut edited = text[..content_end].to_owned();
    if let Some(last) = last.filter(|_| !keeps_trailing_comma) {
        edited.insert(last.end, ',');
    }
    let item = item.replace('\n', &format!("{newline}{indent}"));
    let comma = if keeps_trailing_comma { "," } else { "" };
    let closing_indent = if starts_line(text, close) { indent_at(text, close) } else { outer_indent };
    format!("{edited}{newline}{indent}{item}{comma}{newline}{closing_indent}{}", &text[close..])
}

/// Sets `key` in an object to the JSON text `value`.
pub fn set_member(text: &str, object: &Node<'_>, key: &str, value: &str) -> String {
    let mut edited = text.to_owned();
    match (object.get(key), parts(object).pop()) {
        (Some(old), _) => edited.replace_range(old.span.clone(), value),
        (None, Some(last)) if !starts_line(text, last.start) && !value.starts_with(['[', '{']) => {
            edited.insert_str(last.end, &format!(", \"{key}\": {value}"));
        }
        (None, _) => return append_line(text, object, &format!("\"{key}\": {value}")),
    }
    edited
}

/// Removes one item of a list with its comma, and its line if nothing else is on it.
pub fn remove_item(text: &str, list: &Node<'_>, index: usize) -> String {
    let items = parts(list);
    let item = items[index].clone();
    let mut edited = text.to_owned();
    let own_comma = comma_after(text, item.end);
    if let Some(comma) = own_comma {
        edited.remove(comma);
    }
    let line_end = edited[item.end..].find('\n').map(|distance| item.end + distance + 1);
    match line_end.filter(|&end| starts_line(text, item.start) && edited[item.end..end].trim().is_empty()) {
        Some(end) => edited.replace_range(line_start(text, item.start)..end, ""),
        None => edited.replace_range(item, ""),
    }
    // A file that was strict JSON stays so.
    let comma_before = items[..index].last().and_then(|previous| comma_after(text, previous.end));
    if let (None, Some(comma)) = (own_comma, comma_before) {
        edited.remove(comma);
    }
    edited
}

fn parts(container: &Node<'_>) -> Vec<Range<usize>> {
    match &container.value {
        Json::Array(items) => items.iter().map(|item| item.span.clone()).collect(),
        Json::Object(members) => members.iter().map(|item| item.key_offset..item.node.span.end).collect(),
        _ => Vec::new(),
    }
}

fn comma_after(text: &str, offset: usize) -> Option<usize> {
    let mut scanner = Scanner::new(&text[offset..], &ScannerOptions::default());
    loop {
        match scanner.scan().ok()?? {
            Token::CommentLine(_) | Token::CommentBlock(_) => {}
            Token::Comma => return Some(offset + scanner.token_start()),
            _ => return None,
        }
    }
}

fn line_start(text: &str, offset: usize) -> usize {
    text[..offset].rfind('\n').map_or(0, |newline| newline + 1)
}

fn starts_line(text: &str, offset: usize) -> bool {
    text[line_start(text, offset)..offset].trim().is_empty()
}

fn indent_at(text: &str, offset: usize) -> &str {
    let line = &text[line_start(text, offset)..offset];
    &line[..line.len() - line.trim_start().len()]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_item_is_appended_in_the_style_of_the_list() {
        for (before, after) in [
            ("[]", "[\n  9\n]"),
            ("[1]", "[1,\n  9\n]"),
            ("[\n\t1 // one\n]", "[\n\t1, // one\n\t9\n]"),
            ("[\r\n 1,\r\n // end\r\n]", "[\r\n 1,\r\n // end\r\n 9,\r\n]"),
        ] {
            assert_eq!(append_line(before, &Node::parse(before).unwrap(), "9"), after);
        }
    }

    #[test]
    fn an_item_is_removed_without_its_neighbours_or_comments() {
        for (before, index, after) in [
            ("[\n  1,\n  2\n]", 0, "[\n  2\n]"),
            ("[\n  1, // one\n  2\n]", 1, "[\n  1 // one\n]"),
            ("[\r\n  1,\r\n  2,\r\n]", 1, "[\r\n  1,\r\n]"),
            ("[1 /* a, b */, 2]", 0, "[ /* a, b */ 2]"),
            ("[1]", 0, "[]"),
        ] {
            assert_eq!(remove_item(before, &Node::parse(before).unwrap(), index), after);
        }
    }
}
