//! Seeds that reach what few others do.

use cods::prelude::*;
use cods_check::Explorer;

use crate::workload::windows;

fn with_evictions<C: Criterion>() -> Explorer<C> {
    windows(Explorer::new().joins().evictions()).without_search()
}

#[test]
fn a_waiting_query_does_not_see_the_old_state_from_which_an_evicted_node_catches_up() {
    with_evictions::<Serializable>().shared_log().seeds(626..627).run().unwrap();
}

#[test]
fn results_from_before_an_evicted_nodes_return_are_excused() {
    assert!(
        (0..300)
            .any(|seed| with_evictions::<StrongUpdate>().seeds(seed..seed + 1).run().unwrap().excused > 0)
    );
}

#[test]
fn corrections_end_even_if_none_reaches_the_shared_log_whole() {
    with_evictions::<BoundedUpdate<4>>().shared_log().steps(300).seeds(27..28).run().unwrap();
}

/// Until it has read the log again, it does not know that other members' operations are there.
#[test]
fn a_restarted_node_is_not_taken_for_outdated_on_a_shared_log() {
    let explorer = windows(Explorer::<StrongUpdate>::new().shared_log().joins()).without_search();
    assert_eq!(explorer.steps(300).seeds(19..20).run().unwrap().excused, 0);
}
