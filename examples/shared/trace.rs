//! Reading an editing trace.

use std::io::Read;
use std::ops::Range;
use std::path::Path;

use serde::Deserialize;

/// Unpacked traces larger than this are refused.
const MAX_BYTES: u64 = 1 << 30;

/// A sequential one has one agent, and each of its transactions follows the one before.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Trace {
    #[serde(default)]
    pub start_content: String,
    /// Only a concurrent one has it.
    pub num_agents: Option<usize>,
    pub txns: Vec<Transaction>,
}

#[derive(Default, Deserialize)]
pub struct Transaction {
    #[serde(default)]
    pub agent: usize,
    /// Its positions are in the text that has exactly these earlier transactions and their ancestors.
    pub parents: Option<Vec<usize>>,
    pub patches: Vec<Splice>,
}

/// Position, characters deleted, and text inserted, counted in code points. Some traces add a time.
#[derive(Deserialize)]
pub struct Splice(usize, usize, String, #[serde(default)] serde::de::IgnoredAny);

impl Transaction {
    pub fn inserting(text: String) -> Self {
        Self { patches: vec![Splice(0, 0, text, serde::de::IgnoredAny)], ..Self::default() }
    }

    /// Each range is in the text that the earlier ones leave.
    pub fn replacements(&self) -> impl Iterator<Item = (Range<usize>, &str)> {
        self.patches.iter().map(|Splice(position, deleted, inserted, _)| {
            (*position..position.saturating_add(*deleted), &**inserted)
        })
    }
}

impl Trace {
    /// Reads JSON, gzipped or not. In a sequential trace, every patch must lie within the text.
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
        for (index, transaction) in trace.txns.iter().enumerate().filter(|_| trace.num_agents.is_none()) {
            for (range, inserted) in transaction.replacements() {
                if range.end > length {
                    return Err(failed(&format!("transaction {index} edits beyond the end of the text")));
                }
                length = length - range.len() + inserted.chars().count();
            }
        }
        Ok(trace)
    }
}
