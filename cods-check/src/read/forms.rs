//! Finds the JSON or EDN maps of a file, among brackets, comments and other log lines.
//!
//! Each map goes to a parser alone. So every event has its line, the nesting is bounded before
//! any parser sees it, and a line that is neither JSON nor EDN can be passed over.

use super::error::ReadError;
use super::event::{Event, resembles_event};
use super::scan::{extent, skip_blanks, skip_tags};
use super::{edn, json};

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
            _ if rest.starts_with("#_") => 2 + extent(&rest[2..]).map_err(here)?,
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

/// Tells a list of events from a log line such as `[main] started`, by what follows the bracket.
fn opens_list(after: &str) -> bool {
    let first_line = after.lines().next().unwrap_or_default();
    skip_blanks(first_line).is_empty() || after.trim_start().starts_with(['{', '#'])
}
