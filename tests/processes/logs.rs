//! What a node logs.

use std::io::{self, Write};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cods::prelude::*;

/// What this thread has logged.
#[derive(Clone, Default)]
pub struct Log(Arc<Mutex<Vec<u8>>>);

impl Log {
    pub fn capture() -> (Self, impl Sized) {
        let log = Self::default();
        let writer = log.clone();
        // With just one subscriber, an event that another thread reaches first is switched off.
        let second = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::new());
        let subscriber = tracing_subscriber::fmt().with_writer(move || writer.clone()).finish();
        (log, (tracing::subscriber::set_default(subscriber), second))
    }

    pub fn text(&self) -> String {
        String::from_utf8(self.0.lock().unwrap().clone()).unwrap()
    }
}

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_node_logs_who_comes_and_goes_and_when_a_problem_has_passed() {
    let (log, _capturing) = Log::capture();
    let sim = Sim::builder().nodes(2).build();
    let _space = sim.node(1).space::<Sequential>();
    let expect = |lines: &[&str]| {
        sim.run_for(Duration::from_secs(4));
        let text = log.text();
        let logged: Vec<_> = text.lines().filter(|line| line.ends_with(r#"node="n1""#)).collect();
        let is_same =
            logged.len() == lines.len() && logged.iter().zip(lines).all(|(line, part)| line.contains(part));
        assert!(is_same, "{lines:?}: {text}");
        log.0.lock().unwrap().clear();
    };
    assert!(log.text().contains("founded the group"));
    expect(&["connected to `n0`"]);
    sim.crash(0);
    expect(&["no longer connected to `n0`", "the primary `n0` is out of reach"]);
    sim.restart(0).unwrap();
    expect(&["`n0` has started again", "connected to `n0`", "no longer a problem: the primary `n0`"]);
    let newcomer = sim.add_node().unwrap();
    expect(&["`n2` has joined", "connected to `n2`"]);
    newcomer.leave().wait().unwrap();
    expect(&["`n2` has left"]);
}
