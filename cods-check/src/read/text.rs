//! From bytes to text: compression, encoding and line endings.

use std::io::{self, Read};

use flate2::read::MultiGzDecoder;

use super::error::ReadError;

/// The largest file, after decompression, and the longest line, in MiB.
const MAX_FILE: usize = 1024;
const MAX_LINE: usize = 64;

pub(super) struct Text {
    /// Lines end in `\n` alone.
    pub content: String,
    /// Whether invalid bytes were replaced.
    pub is_lossy: bool,
}

pub(super) fn decode(input: impl Read) -> Result<Text, ReadError> {
    let failed = |what: &str, error| ReadError { line: None, cause: format!("{what}: {error}") };
    let mut bytes = slurp(input).map_err(|error| failed("cannot read", error))?;
    if bytes.starts_with(&[0x1f, 0x8b]) {
        let inflated = slurp(MultiGzDecoder::new(&bytes[..]));
        bytes = inflated.map_err(|error| failed("cannot decompress", error))?;
    }
    // Without a byte-order mark, UTF-16 shows in its first character, which is ASCII.
    let mut text = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(ReadError::at(1, "the file is in UTF-32; save it as UTF-8"));
        }
        [0xff, 0xfe, ..] | [1..=127, 0, ..] => utf16(&bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=127, ..] => utf16(&bytes, u16::from_be_bytes),
        _ => match String::from_utf8(bytes) {
            Ok(content) => Text { content, is_lossy: false },
            Err(error) => Text { content: String::from_utf8_lossy(error.as_bytes()).into(), is_lossy: true },
        },
    };
    if text.content.contains('\r') {
        text.content = text.content.replace("\r\n", "\n").replace('\r', "\n");
    }
    // Files that were joined have a mark at the start of each.
    if text.content.contains('\u{feff}') {
        text.content = text.content.trim_start_matches('\u{feff}').replace("\n\u{feff}", "\n");
    }
    match text.content.lines().position(|line| line.len() > MAX_LINE << 20) {
        Some(index) => Err(ReadError::at(index + 1, format!("longer than {MAX_LINE} MiB"))),
        None => Ok(text),
    }
}

fn slurp(input: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.take((MAX_FILE << 20) as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > MAX_FILE << 20 {
        return Err(io::Error::other(format!("larger than {MAX_FILE} MiB")));
    }
    Ok(bytes)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Text {
    let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    match String::from_utf16(&units) {
        Ok(content) => Text { content, is_lossy: false },
        Err(_) => Text { content: String::from_utf16_lossy(&units), is_lossy: true },
    }
}
