//! The editing traces: one author, each transaction sent to one reader.

#[path = "../../../examples/replay/trace.rs"]
mod trace;

use cods::prelude::*;
use serde_json::{Value, json};
use trace::{Text, Trace};
use yrs::updates::decoder::Decode;
use yrs::{Doc, GetString, Text as _, Transact, Update};

use crate::Outcome;
use crate::measure::{contender, medians, seconds};

fn cods_ms(trace: &Trace, expected: &str) -> f64 {
    let sim = Sim::builder()
        .nodes(2)
        .without_disks()
        .delay(std::time::Duration::ZERO..=std::time::Duration::ZERO)
        .build();
    let [author, reader] =
        [0, 1].map(|node| sim.node(node).space::<CausalConvergence>().connect::<Text>("text"));
    let elapsed = seconds(|| {
        for edit in &trace.txns {
            author.edit(&edit.patches).now().unwrap();
            sim.run_for(std::time::Duration::ZERO);
        }
    });
    assert!(reader.content().now().unwrap() == expected);
    elapsed * 1e3
}

/// yrs cannot count in code points, so it gets the trace with other characters replaced.
fn yrs_ms(trace: &Trace, expected: &str) -> f64 {
    let ascii =
        |text: &str| text.chars().map(|char| if char.is_ascii() { char } else { '_' }).collect::<String>();
    let edits: Vec<Vec<_>> = trace
        .txns
        .iter()
        .map(|edit| {
            edit.patches
                .iter()
                .map(|(at, deleted, text)| (*at as u32, *deleted as u32, ascii(text)))
                .collect()
        })
        .collect();
    let (author, reader) = (Doc::new(), Doc::new());
    let (text, copy) = (author.get_or_insert_text("text"), reader.get_or_insert_text("text"));
    let elapsed = seconds(|| {
        for patches in &edits {
            let mut transaction = author.transact_mut();
            for (at, deleted, inserted) in patches {
                if *deleted > 0 {
                    text.remove_range(&mut transaction, *at, *deleted);
                }
                text.insert(&mut transaction, *at, inserted);
            }
            reader
                .transact_mut()
                .apply_update(Update::decode_v1(&transaction.encode_update_v1()).unwrap())
                .unwrap();
        }
    });
    assert!(copy.get_string(&reader.transact()) == ascii(expected));
    elapsed * 1e3
}

pub fn run() -> Outcome {
    let of = |name: &str| -> Result<(String, Value), Box<dyn std::error::Error>> {
        let path = crate::shared().join(format!("traces/{name}.json.gz"));
        let trace = Trace::read(&path)?;
        let whole: Value = serde_json::from_reader(std::io::BufReader::new(flate2::read::GzDecoder::new(
            std::fs::File::open(path)?,
        )))?;
        let expected = whole["endContent"]
            .as_str()
            .filter(|_| trace.start_content.is_empty())
            .ok_or("the trace does not start empty, or has no end")?;
        let found = medians(
            3,
            vec![
                contender("yrs", || yrs_ms(&trace, expected)),
                contender("cods", || cods_ms(&trace, expected)),
            ],
        );
        Ok((name.into(), json!({"transactions": trace.txns.len(), "ms": found.json()})))
    };
    ["sveltecomponent", "seph-blog1"].into_iter().map(of).collect()
}
