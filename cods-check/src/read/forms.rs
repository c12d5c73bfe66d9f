//! Finds the JSON or EDN maps of a file, among brackets, comments and other log lines.
//!
//! Each map goes to a parser alone. So every event has its line, the nesting is bounded before
//! any parser sees it, and a line that is neither JSON nor EDN can be passed over.

use super::{Event, MAX_DEPTH, ReadError, edn, json, too_deep};

pub(super) fn events(text: &str) -> Result<Vec<Event>, ReadError> {
    let mut cursor = Cursor { rest: text, line: 1 };
    let mut events = Vec::new();
    // The bracket that will close the list of events, and the line that opened it.
    let mut list: Option<(char, usize)> = None;
    loop {
        cursor.advance(cursor.rest.len() - skip_blanks(cursor.rest).len());
        let Cursor { rest, line } = cursor;
        let here = |cause| ReadError::at(line, cause);
        let length = match (rest.chars().next(), list) {
            (None, None) => return Ok(events),
            (None, Some((close, line))) => {
                let cause = format!("this list has no closing `{close}`; is the file cut short?");
                return Err(ReadError::at(line, cause));
            }
            (Some('{'), _) => {
                let form = &rest[..extent(rest).map_err(here)?];
                let is_json = form[1..].trim_start().starts_with('"');
                let event = if is_json { json::event(line, form) } else { edn::event(line, form) };
                events.extend(event?);
                form.len()
            }
            (Some(open @ ('[' | '(')), None) if opens_list(&rest[1..]) => {
                list = Some((if open == '[' { ']' } else { ')' }, line));
                1
            }
            (Some(found), Some((close, _))) if found == close => {
                list = None;
                1
            }
            _ if rest.starts_with("#_") => {
                let discarded = skip_tags(skip_blanks(&rest[2..]));
                rest.len() - discarded.len() + extent(discarded).map_err(here)?
            }
            (Some('#'), _) if skip_tags(rest).starts_with(['{', '[', '(']) => {
                rest.len() - skip_tags(rest).len()
            }
            _ => {
                let other = rest.lines().next().unwrap_or(rest);
                if resembles_event(other) {
                    return Err(here("this looks like an event, but is not a map".to_owned()));
                }
                other.len()
            }
        };
        cursor.advance(length);
    }
}

#[derive(Clone, Copy)]
struct Cursor<'a> {
    rest: &'a str,
    line: usize,
}

impl Cursor<'_> {
    fn advance(&mut self, length: usize) {
        let (passed, rest) = self.rest.split_at(length);
        self.line += passed.bytes().filter(|&byte| byte == b'\n').count();
        self.rest = rest;
    }
}

/// Skips white space, commas and comments.
fn skip_blanks(mut text: &str) -> &str {
    loop {
        text = text.trim_start_matches(|c: char| c.is_whitespace() || c == ',');
        if !text.starts_with(';') {
            return text;
        }
        text = text.split_once('\n').map_or("", |(_, rest)| rest);
    }
}

/// Skips tags such as `#jepsen.history.Op`.
fn skip_tags(mut text: &str) -> &str {
    for _ in 0..MAX_DEPTH {
        match text.strip_prefix('#') {
            Some(tag) if tag.starts_with(|c: char| c.is_alphabetic() || c == ':') => {
                text = skip_blanks(&tag[token_length(tag)..]);
            }
            _ => break,
        }
    }
    text
}

fn token_length(text: &str) -> usize {
    text.find(|c: char| c.is_whitespace() || ",;\"{}[]()".contains(c)).unwrap_or(text.len())
}

/// Tells a list of events from a log line such as `[main] started`, by what follows the bracket.
fn opens_list(after: &str) -> bool {
    let first_line = after.lines().next().unwrap_or_default();
    skip_blanks(first_line).is_empty() || after.trim_start().starts_with(['{', '#'])
}

/// Whether passing over this line could silently lose an event.
pub(super) fn resembles_event(line: &str) -> bool {
    let fields = [["\"process\"", ":process "], ["\"type\"", ":type "], ["\"f\"", ":f "]];
    let found = fields.iter().filter(|names| names.iter().any(|name| line.contains(name)));
    found.count() >= 2 && !line.starts_with("# ") && !line.starts_with("//")
}

/// The length of the form that starts `text`. Whether its brackets match is left to the parser.
pub(super) fn extent(text: &str) -> Result<usize, String> {
    if !text.starts_with(['{', '[', '(', '"']) && !text.starts_with("#{") {
        return Ok(token_length(text));
    }
    let (mut depth, mut in_string) = (0, false);
    let mut bytes = text.bytes().enumerate();
    while let Some((index, byte)) = bytes.next() {
        match byte {
            b'\\' => drop(bytes.next()),
            b'"' => in_string = !in_string,
            _ if in_string => {}
            b';' => drop(bytes.find(|&(_, byte)| byte == b'\n')),
            b'{' | b'[' | b'(' if depth == MAX_DEPTH => return Err(too_deep()),
            b'{' | b'[' | b'(' => depth += 1,
            b'}' | b']' | b')' => depth -= 1,
            _ => {}
        }
        if depth == 0 && !in_string && byte != b'#' {
            return Ok(index + 1);
        }
    }
    Err("a bracket or a quote is never closed; is the line cut short?".to_owned())
}
