//! Rounds, medians and ratios.

use std::time::Instant;

use serde_json::{Value, json};

/// Something to measure, by name. A call is one round.
pub type Contender<'a> = (String, Box<dyn FnMut() -> f64 + 'a>);

pub fn contender<'a>(name: impl Into<String>, round: impl FnMut() -> f64 + 'a) -> Contender<'a> {
    (name.into(), Box::new(round))
}

pub fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

pub fn quantile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

/// Three significant digits.
pub fn rounded(value: f64) -> f64 {
    format!("{value:.2e}").parse().unwrap_or(value)
}

pub struct Medians(pub Vec<(String, f64)>);

/// Gives each contender one round in turn, so that all meet the same noise.
pub fn medians(rounds: usize, mut contenders: Vec<Contender<'_>>) -> Medians {
    let mut samples = vec![Vec::new(); contenders.len()];
    for _ in 0..rounds {
        contenders.iter_mut().zip(&mut samples).for_each(|((_, round), samples)| samples.push(round()));
    }
    Medians(
        contenders
            .into_iter()
            .zip(samples)
            .map(|((name, _), mut samples)| (name, quantile(&mut samples, 0.5)))
            .collect(),
    )
}

impl Medians {
    /// The first is the peer, less is better, and the worst of the others counts.
    pub fn ratio(&self) -> f64 {
        rounded(self.0[0].1 / self.0[1..].iter().map(|(_, cost)| *cost).fold(0.0, f64::max))
    }

    pub fn json(&self) -> Value {
        self.0.iter().map(|(name, value)| (name.clone(), rounded(*value))).collect()
    }

    pub fn row(&self, unit: &str) -> Value {
        json!({"ratio": self.ratio(), "peer": self.0[0].0, unit: self.json()})
    }
}

/// An array of an expression for each of the given criteria, or else of the four that the rows cover.
macro_rules! each_criterion {
    ($C:ident => $expression:expr) => {
        $crate::measure::each_criterion!($C => $expression; Pipelined, Causal, StrongUpdate, CausalConvergence)
    };
    ($C:ident => $expression:expr; $($criterion:ty),+) => {
        [$({ type $C = $criterion; $expression }),+]
    };
}

pub(crate) use each_criterion;
