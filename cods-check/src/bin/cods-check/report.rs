//! The verdicts on one file, as text and as JSON.

use std::fmt::Write;

use cods_check::{Criterion, Explanation, History, Model, Verdict};
use serde_json::json;

pub type Judged = (Criterion, Verdict, Option<Explanation>);

pub fn as_text(name: &str, verdicts: &[Judged]) -> String {
    let width = verdicts.iter().map(|(criterion, ..)| criterion.name().len()).max().unwrap_or(0);
    let mut text = format!("{}\n", printable(name));
    let mut told: Vec<(&Explanation, Criterion)> = Vec::new();
    for (criterion, verdict, explanation) in verdicts {
        let _ = write!(text, "  {criterion:width$}  {verdict}");
        if let Some(explanation) = explanation {
            match told.iter().find(|(earlier, _)| earlier.calls == explanation.calls) {
                Some((_, earlier)) => text += &format!(", by the same calls as {earlier}"),
                None => {
                    for line in explanation.to_string().lines() {
                        text += &format!("\n      {}", printable(line));
                    }
                    told.push((explanation, *criterion));
                }
            }
        }
        text.push('\n');
    }
    text
}

/// Written field by field, to keep the criteria in their order.
pub fn as_json(name: &str, history: &History<Model>, verdicts: &[Judged]) -> String {
    let (mut decided, mut explained) = (Vec::new(), Vec::new());
    for (criterion, verdict, explanation) in verdicts {
        decided.push(format!("\"{criterion}\": {}", json!(verdict.decided())));
        if let Some(explanation) = explanation {
            let lines: Vec<_> = explanation.calls.iter().map(|id| history.calls()[id.index()].line).collect();
            let details = json!({ "lines": lines, "text": explanation.to_string() });
            explained.push(format!("\"{criterion}\": {details}"));
        }
    }
    let (name, decided, explained) = (json!(name), decided.join(", "), explained.join(", "));
    format!("{{\"file\": {name}, \"verdicts\": {{{decided}}}, \"explanations\": {{{explained}}}}}\n")
}

/// Keeps a file's control characters from reaching the terminal.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}
