//! Reading an editing trace, and the text that it edits.

use std::io::Read;
use std::path::Path;

use serde::{Deserialize, Serialize};

/// Unpacked traces larger than this are refused.
const MAX_BYTES: u64 = 1 << 30;

/// Position, characters deleted, and text inserted, counted in code points.
pub type Patch = (usize, usize, String);

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Trace {
    pub start_content: String,
    pub txns: Vec<Edit>,
}

#[derive(Deserialize)]
pub struct Edit {
    pub patches: Vec<Patch>,
}

impl Trace {
    /// Reads JSON, gzipped or not, and checks that every patch lies within the text.
    pub fn read(path: &Path) -> Result<Self, String> {
        let failed = |cause: &dyn std::fmt::Display| format!("{}: {cause}", path.display());
        let mut bytes = std::fs::read(path).map_err(|cause| failed(&cause))?;
        if bytes.starts_with(&[0x1f, 0x8b]) {
            let packed = std::mem::take(&mut bytes);
            flate2::read::MultiGzDecoder::new(&packed[..])
                .take(MAX_BYTES + 1)
                .read_to_end(&mut bytes)
                .map_err(|cause| failed(&cause))?;
        }
        if bytes.len() as u64 > MAX_BYTES {
            return Err(failed(&"it is larger than 1 GiB"));
        }
        let text = str::from_utf8(&bytes)
            .ok()
            .filter(|text| !text.contains('\0'))
            .ok_or_else(|| failed(&"it is not UTF-8: save it so"))?;
        let trace: Self =
            serde_json::from_str(text.trim_start_matches('\u{feff}')).map_err(|cause| failed(&cause))?;
        let mut length = trace.start_content.chars().count();
        for (index, edit) in trace.txns.iter().enumerate() {
            for (position, deleted, inserted) in &edit.patches {
                if position.saturating_add(*deleted) > length {
                    return Err(failed(&format!("transaction {index} edits beyond the end of the text")));
                }
                length = length - deleted + inserted.chars().count();
            }
        }
        Ok(trace)
    }
}

/// A gap buffer: edits come close to each other, so the gap seldom moves far.
#[derive(Default, Clone, Serialize, Deserialize)]
pub struct Text {
    before: Vec<char>,
    /// In reverse.
    after: Vec<char>,
}

#[cods::object]
impl Text {
    #[update]
    pub fn edit(&mut self, patches: &[Patch]) {
        for (position, deleted, inserted) in patches {
            self.move_gap(*position);
            self.after.truncate(self.after.len().saturating_sub(*deleted));
            self.before.extend(inserted.chars());
        }
    }

    #[query]
    pub fn content(&self) -> String {
        self.before.iter().chain(self.after.iter().rev()).collect()
    }

    fn move_gap(&mut self, position: usize) {
        if position <= self.before.len() {
            self.after.extend(self.before.drain(position..).rev());
        } else {
            let kept = self.after.len().saturating_sub(position - self.before.len());
            self.before.extend(self.after.drain(kept..).rev());
        }
    }
}
