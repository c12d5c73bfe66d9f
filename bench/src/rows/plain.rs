//! The `concurrent` row for a map without hints, on the real clock, since late updates are paced by that.

use std::collections::VecDeque;
use std::hint::black_box;
use std::time::Instant;

use cods::prelude::*;
use serde_json::json;

use super::merge::{IN_FLIGHT, WRITERS, filled};
use crate::Outcome;
use crate::maps::cods::{Cods, StdMap};
use crate::maps::yrs::Yrs;
use crate::maps::{Key, Replica, assert_equal, keys, puts};
use crate::measure::{contender, medians, rounded};

const STEPS: usize = 150_000;
/// So often each writer puts the step's number under a key of its own, and looks at another's.
const MARK_EVERY: usize = 64;

/// Gives nanoseconds for each put over all replicas, until every one shows all, and the stalest view in ms.
fn interleave<R: Replica>(keys: &[Key]) -> (f64, f64) {
    let (mut group, (marks, rest)) = (filled::<R>(keys), keys.split_at(WRITERS));
    let (mut puts, mut wire, mut out) = (puts(rest, 0), VecDeque::<(usize, usize, _)>::new(), Vec::new());
    let (start, mut marked_at, mut stalest) = (Instant::now(), Vec::new(), 0.0f64);
    group.iter_mut().for_each(R::follow_clock);
    for step in 0..STEPS {
        let is_mark = step % MARK_EVERY == 0;
        marked_at.extend(is_mark.then(Instant::now));
        for (writer, replica) in group.iter_mut().enumerate() {
            if is_mark {
                let seen = replica.get(&marks[(writer + 1) % WRITERS]).unwrap_or(0) as usize;
                stalest = stalest.max(marked_at[seen].elapsed().as_secs_f64() * 1e3);
            }
            let mark = is_mark.then(|| (&marks[writer], (step / MARK_EVERY) as i64));
            replica.put(mark.or_else(|| puts.next()).into_iter(), &mut out);
            wire.extend(out.drain(..).map(|message| (step, writer, message)));
        }
        while let Some((_, from, (to, message))) = wire.pop_front_if(|(sent, ..)| *sent + IN_FLIGHT <= step) {
            group[to].receive(from, message, &mut out);
            black_box(group[to].get(&keys[step * 7919 % keys.len()]));
            wire.extend(out.drain(..).map(|message| (step, to, message)));
        }
    }
    R::settle(&mut group, wire.into_iter().map(|(_, from, message)| (from, message)).collect());
    R::skip_waits(&mut group);
    group.iter().for_each(|replica| _ = black_box(replica.get(&keys[0])));
    let nanos = start.elapsed().as_secs_f64() * 1e9 / (STEPS * WRITERS) as f64;
    assert_equal(&group, keys);
    (nanos, stalest)
}

pub fn run() -> Outcome {
    let [few, many] = [1000, 100_000].map(|count| {
        let (keys, mut stalest) = (keys(count), 0.0f64);
        let ours = || {
            let (nanos, staleness) = interleave::<Cods<CausalConvergence, StdMap>>(&keys);
            stalest = stalest.max(staleness);
            nanos
        };
        let found =
            medians(3, vec![contender("yrs", || interleave::<Yrs>(&keys).0), contender("cods", ours)]);
        (found.ratio(), json!({"ns a put": found.json(), "stalest view in ms": rounded(stalest)}))
    });
    Ok(json!({"ratio": few.0.min(many.0), "peer": "yrs", "1,000 keys": few.1, "100,000 keys": many.1}))
}
