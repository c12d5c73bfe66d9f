//! Simulated runs with every feature and every fault at once. A seed alone decides a run: its upper half the
//! group and the mix of steps, and its lower half the rest.
//!
//! `CODS_RUNS` is how many to make, `CODS_FROM` the first lower half, and `CODS_SEED` replays one with its logs.

#[path = "../support/journal.rs"]
mod journal;
mod mix;
mod objects;
mod oracle;
mod run;
#[path = "../support/seeds.rs"]
mod seeds;
#[path = "../support/valve.rs"]
mod valve;

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::thread;

use cods_core::inspect::{Circumstance, RareEvent, take_rare_paths};

type Path = (RareEvent, Circumstance);

/// Mixes that are remembered for each path.
const MIXES_KEPT: usize = 32;
/// Of the rarest paths, so many are steered towards.
const RAREST: usize = 12;

/// Seeds that have found a fault, in the library or in these tests.
const KEPT: &[u64] = &[
    17638979945034898794,
    529431998578663567,
    873109010952427555,
    873109010952428575,
    873109010952429063,
    873109010952429271,
    1753259461872578965,
    1753259461872580253,
    1908241093301035762,
    2248095872544035957,
    2312054098859556143,
    2613472064719408095,
    2914823046269347807,
    4579206962438998825,
    4949564936620861261,
    6124277228386814697,
    6259788579061544910,
    6505708034084464597,
    6517142577056202920,
    6717079154430455792,
    7236408009549243076,
    7361176192717834326,
    7509181238184359406,
    8134864456893561117,
    8770627241987119161,
    9126137606520881795,
    10396238759699384932,
    10486159503378024376,
    10615849267996254439,
    10617344397652124643,
    10954109416076658915,
    11846229251660946573,
    11915674412361349946,
    12178378659706595951,
    12864284219618591888,
    13002656246145392099,
    14331121253047311712,
    15348962518016694296,
    16293304878028150956,
    17264285649511501013,
    17491977078646676707,
];

#[derive(Default)]
struct Campaign {
    runs: u64,
    /// How many runs have taken each, and the latest mixes that did.
    paths: BTreeMap<Path, (u64, Vec<u32>)>,
    failures: Vec<u64>,
}

impl Campaign {
    /// Every other run has a mix that has led to one of the rarest paths.
    fn next_seed(&mut self, first: u64) -> u64 {
        let number = first + self.runs;
        let mut random = fastrand::Rng::with_seed(number);
        let mut rarest = Vec::from_iter(self.paths.values());
        rarest.sort_by_key(|(runs, _)| *runs);
        let steered = random.choice(rarest.iter().take(RAREST)).and_then(|(_, mixes)| random.choice(mixes));
        let mix = steered.copied().filter(|_| number % 2 == 1).unwrap_or(random.u32(..));
        self.runs += 1;
        u64::from(mix) << 32 | number & u64::from(u32::MAX)
    }

    fn note(&mut self, seed: u64, paths: Vec<Path>) {
        for path in paths {
            let (runs, mixes) = self.paths.entry(path).or_default();
            *runs += 1;
            if !mixes.contains(&((seed >> 32) as u32)) {
                mixes.insert(0, (seed >> 32) as u32);
                mixes.truncate(MIXES_KEPT);
            }
        }
    }
}

fn setting(name: &str) -> Option<u64> {
    Some(std::env::var(name).ok()?.parse().unwrap_or_else(|_| panic!("{name} is a number")))
}

#[test]
fn nothing_is_lost_or_doubled_and_replicas_agree() {
    if let Some(seed) = setting("CODS_SEED") {
        tracing_subscriber::fmt().with_test_writer().without_time().init();
        return run::play(seed);
    }
    let (first, runs) =
        (setting("CODS_FROM").unwrap_or(0), setting("CODS_RUNS").unwrap_or(seeds::share_of(300)));
    let campaign = Mutex::new(Campaign::default());
    let next = || {
        Some(campaign.lock().unwrap())
            .filter(|campaign| campaign.runs < runs)
            .map(|mut campaign| campaign.next_seed(first))
    };
    let work = || {
        while let Some(seed) = next() {
            let outcome = std::panic::catch_unwind(|| run::play(seed));
            let mut campaign = campaign.lock().unwrap();
            campaign.note(seed, take_rare_paths());
            campaign.failures.extend(outcome.is_err().then_some(seed));
            if campaign.runs.is_multiple_of(10_000) {
                println!("{} runs, {} failures", campaign.runs, campaign.failures.len());
            }
        }
    };
    // One thread for a short campaign, whose seeds then do not depend on timing.
    let threads = setting("CODS_THREADS").unwrap_or(1);
    thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(work)));
    let Campaign { paths, failures, .. } = campaign.into_inner().unwrap();
    paths
        .iter()
        .for_each(|((event, circumstance), (runs, _))| println!("{runs:>8} {event:?}, {circumstance:?}"));
    assert!(failures.is_empty(), "replay these with CODS_SEED: {failures:?}");
    assert!(runs < 300 || paths.len() >= 40, "only {} rare paths were taken", paths.len());
}

#[test]
fn seeds_that_have_found_faults() {
    KEPT.iter().copied().for_each(run::play);
}
