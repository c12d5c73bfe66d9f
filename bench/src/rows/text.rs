//! The editing traces, with one message for each transaction.

use serde_json::{Value, json};

use crate::conductor::play;
use crate::measure::{Medians, contender, medians, rounded, seconds};
use crate::texts::{Cods, Editor, Loro, Yrs};
use crate::trace::Trace;
use crate::{Outcome, heap};

/// With the text that it ends in.
fn read(name: &str) -> Result<(Trace, String), Box<dyn std::error::Error>> {
    let path = crate::shared().join(format!("traces/{name}.json.gz"));
    let trace = Trace::read(&path)?;
    let whole: Value = serde_json::from_reader(std::io::BufReader::new(flate2::read::GzDecoder::new(
        std::fs::File::open(path)?,
    )))?;
    let end = whole["endContent"].as_str().filter(|_| trace.start_content.is_empty());
    Ok((trace, end.ok_or("the trace does not start empty, or has no end")?.into()))
}

fn assert_ended<E: Editor>(group: &[E], end: &str) {
    assert!(
        group.iter().all(|editor| editor.content() == E::spelling(end)),
        "{} has another text",
        std::any::type_name::<E>()
    );
}

/// From an author to a reader. Gives the milliseconds, and the two.
fn stream<E: Editor>((trace, end): &(Trace, String)) -> (f64, Vec<E>) {
    let (mut pair, mut forth, mut back) = (E::group(2), Vec::new(), Vec::new());
    let [author, reader] = &mut pair[..] else { unreachable!() };
    let from = |sender, messages: &mut Vec<(usize, _)>| {
        messages.drain(..).map(|(_, bytes)| (sender, bytes)).collect()
    };
    let elapsed = seconds(|| {
        for (index, transaction) in trace.txns.iter().enumerate() {
            if index % 64 == 0 {
                author.follow_clock(&mut forth);
                reader.follow_clock(&mut back);
            }
            if !back.is_empty() {
                author.receive(from(1, &mut back), &mut forth);
            }
            author.edit(transaction, index, &mut forth).unwrap();
            reader.receive(from(0, &mut forth), &mut back);
        }
    });
    assert_ended(&pair, end);
    (elapsed * 1e3, pair)
}

fn together<E: Editor>((trace, end): &(Trace, String)) -> f64 {
    let mut group = E::group(trace.num_agents.unwrap_or(1));
    let elapsed = seconds(|| play(trace, &mut group).unwrap());
    assert_ended(&group, end);
    elapsed * 1e3
}

/// The smaller of a peer's two replicas, and the larger of ours.
fn heap_bytes<E: Editor>(trace: &(Trace, String), choose: fn(f64, f64) -> f64) -> f64 {
    let (_, mut pair) = stream::<E>(trace);
    E::settle(&mut pair);
    pair.into_iter().map(heap::held_by).reduce(choose).unwrap_or(f64::NAN)
}

/// The better peer, and how many times better than that CODS is, which comes last.
fn verdict(Medians(found): &Medians) -> (f64, String) {
    let peer = if found[0].1 < found[1].1 { &found[0] } else { &found[1] };
    (rounded(peer.1 / found[2].1), peer.0.clone())
}

pub fn sequential() -> Outcome {
    let mut row = json!({});
    for name in ["sveltecomponent", "seph-blog1"] {
        let trace = &read(name)?;
        let contenders = vec![
            contender("yrs", || stream::<Yrs>(trace).0),
            contender("loro", || stream::<Loro>(trace).0),
            contender("cods", || stream::<Cods>(trace).0),
        ];
        let found = medians(3, contenders);
        let (ratio, peer) = verdict(&found);
        if row["ratio"].as_f64().is_none_or(|worst| ratio < worst) {
            (row["ratio"], row["peer"]) = (ratio.into(), peer.into());
        }
        row[format!("ms for {name}")] = found.json();
    }
    Ok(row)
}

pub fn concurrent() -> Outcome {
    let trace = &read("concurrent/friendsforever")?;
    let contenders = vec![
        contender("yrs", || together::<Yrs>(trace)),
        contender("loro", || together::<Loro>(trace)),
        contender("cods", || together::<Cods>(trace)),
    ];
    let found = medians(5, contenders);
    let (ratio, peer) = verdict(&found);
    Ok(json!({"ratio": ratio, "peer": peer, "ms": found.json()}))
}

pub fn memory() -> Outcome {
    let trace = &read("seph-blog1")?;
    let contenders = vec![
        contender("yrs", || heap_bytes::<Yrs>(trace, f64::min)),
        contender("loro", || heap_bytes::<Loro>(trace, f64::min)),
        contender("cods", || heap_bytes::<Cods>(trace, f64::max)),
    ];
    let found = medians(1, contenders);
    let (ratio, peer) = verdict(&found);
    Ok(
        json!({"ratio": ratio, "peer": peer, "bytes": found.json(), "bytes of the text itself": trace.1.len()}),
    )
}
