//! A node's line to the `metrics` crate. Without that feature it does nothing.

use std::time::Duration;

use crate::error::Error;

/// A label's name and its value.
pub(crate) type Label<'a> = (&'static str, &'a str);

/// What to do to a metric.
#[cfg_attr(not(feature = "metrics"), allow(dead_code))]
pub(crate) enum Sample {
    /// A counter grows by so much.
    Add(u64),
    /// A counter has reached this.
    Total(u64),
    /// A gauge has this value.
    Level(f64),
    /// A histogram gets one more time.
    Time(Duration),
}

/// It finds each metric anew, so a recorder may be installed at any time.
pub(crate) struct Meter {
    #[cfg_attr(not(feature = "metrics"), allow(dead_code))]
    node: String,
}

impl Meter {
    /// Work that only a metric needs goes behind this.
    pub const IS_ON: bool = cfg!(feature = "metrics");

    pub fn new(node: &str) -> Self {
        Self { node: node.into() }
    }

    #[cfg(not(feature = "metrics"))]
    pub fn note(&self, _: &'static str, _: &[Label<'_>], _: Sample) {}

    #[cfg(feature = "metrics")]
    pub fn note(&self, name: &'static str, labels: &[Label<'_>], sample: Sample) {
        let labels = [("node", &*self.node)].into_iter().chain(labels.iter().copied());
        let labels = Vec::from_iter(labels.map(|(name, value)| metrics::Label::new(name, value.to_owned())));
        match sample {
            Sample::Add(count) => metrics::counter!(name, labels).increment(count),
            Sample::Total(count) => metrics::counter!(name, labels).absolute(count),
            Sample::Level(value) => metrics::gauge!(name, labels).set(value),
            Sample::Time(time) => metrics::histogram!(name, labels).record(time),
        }
    }

    /// A call has failed.
    #[cold]
    pub fn note_error(&self, error: &Error) {
        self.note("cods_errors_total", &[("error", error.label())], Sample::Add(1));
    }
}
