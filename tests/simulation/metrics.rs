//! What the `metrics` feature tells a recorder.

use std::collections::BTreeSet;

use cods::prelude::*;
use metrics_exporter_prometheus::PrometheusBuilder;

use crate::support::*;

#[test]
fn every_metric_in_the_manual_is_reported_and_no_other() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let (new_leader, page) = metrics::with_local_recorder(&recorder, || {
        let sim = voting(3, 1).build();
        let old = leader(&sim, 3);
        sim.crash(old);
        sim.run_for(ms(3000));
        let node = others(old, 3)
            .into_iter()
            .find(|node| sim.node(*node).status().leader == Some(format!("n{node}")))
            .unwrap();
        (0..3).for_each(|value| _ = journal::<Linearizable>(&sim, node).append(value).wait());
        journal::<Linearizable>(&sim, node).read().wait().unwrap();
        sim.crash(3 - old - node);
        assert!(journal::<Linearizable>(&sim, node).append(3).wait().is_err());
        assert!(sim.node(node).evict("nobody").wait().is_err());
        sim.run_for(ms(2000));
        (node, recorder.handle().render())
    });
    let value = |name: &str, labels: &str| {
        let start = format!("cods_{name}{{node=\"n{new_leader}\"{labels}}} ");
        page.lines()
            .find_map(|line| line.strip_prefix(&start)?.parse::<f64>().ok())
            .unwrap_or_else(|| panic!("{start} in\n{page}"))
    };
    assert_eq!(value("calls_total", r#",space="linearizable",kind="update""#), 4.0);
    assert_eq!(value("calls_total", r#",space="linearizable",kind="query""#), 1.0);
    assert_eq!(
        [r#",error="unknown""#, r#",error="invalid""#].map(|error| value("errors_total", error)),
        [1.0; 2]
    );
    assert!(value("wait_seconds_count", "") == 5.0 && value("wait_seconds_sum", "") >= 5.0);
    assert_eq!(value("uncommitted_operations", r#",space="linearizable""#), 1.0);
    assert_eq!(value("problems", r#",kind="NoLeader""#), 1.0);
    assert!(value("elections_won_total", "") >= 1.0 && value("disk_write_seconds_count", "") > 4.0);

    let reported: BTreeSet<_> =
        page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    let manual = include_str!("../../docs/operations.md")
        .split('`')
        .filter(|word| word.starts_with("cods_") && word.len() > 5);
    assert_eq!(reported, manual.filter(|word| !word.contains([':', '='])).collect());
}
