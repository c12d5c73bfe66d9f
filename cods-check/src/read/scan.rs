//! The little of JSON's and EDN's syntax that it takes to find where a form ends.

/// The deepest nesting of lists and maps within an event, the event included.
pub(super) const MAX_DEPTH: usize = 64;

pub(super) fn too_deep() -> String {
    format!("nested more than {MAX_DEPTH} levels deep")
}

/// Skips white space, commas and comments.
pub(super) fn skip_blanks(mut text: &str) -> &str {
    loop {
        text = text.trim_start_matches(|c: char| c.is_whitespace() || c == ',');
        if !text.starts_with(';') {
            return text;
        }
        text = text.split_once('\n').map_or("", |(_, rest)| rest);
    }
}

/// Skips tags such as `#jepsen.history.Op`.
pub(super) fn skip_tags(mut text: &str) -> &str {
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

/// The length of the first form of `text`, with the blanks and tags before it. Whether its brackets
/// match is left to the parser.
pub(super) fn extent(text: &str) -> Result<usize, String> {
    let form = skip_tags(skip_blanks(text));
    if skip_tags(form).len() < form.len() {
        return Err(too_deep());
    }
    Ok(text.len() - form.len() + untagged_extent(form)?)
}

fn untagged_extent(text: &str) -> Result<usize, String> {
    // A character, such as `\(`, may be a delimiter.
    if let Some(first) = text.strip_prefix('\\').and_then(|rest| rest.chars().next()) {
        let start = 1 + first.len_utf8();
        return Ok(start + token_length(&text[start..]));
    }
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
