//! From members' reports to what is stable.
//!
//! Nothing is concluded unless every member has reported under this node's own roster. A writer
//! that joins later starts from the state of one of them, after its report, and so has all that
//! was trimmed and a clock above all that is stable.
//!
//! Stability takes two steps. Each member works out its *floor*, the time up to which it has all
//! operations, and reports it; *stable* is the lowest floor. So any single member knows a bound on
//! what is stable anywhere, and can by itself admit a restarted node or find it out of date.

use super::streams::Streams;
use crate::format::report::Report;
use crate::id::{SpaceId, Timestamp};

/// `promised` and `stable` never fall, and the floor does not under one roster.
#[derive(Debug, Default)]
pub(crate) struct Stability {
    promised: Timestamp,
    /// A roster's digest, and a time up to which this node has all its members' operations.
    floor: (u64, Timestamp),
    stable: Timestamp,
}

impl Stability {
    pub(super) fn restore(promised: Timestamp, stable: Timestamp) -> Self {
        Self { promised, stable, ..Self::default() }
    }

    /// The highest floor that this node has reported, or on a shared log that anyone has. No writer
    /// that starts below it is admitted.
    pub fn promised(&self) -> Timestamp {
        self.promised
    }

    pub fn floor(&self, roster: u64) -> Timestamp {
        if self.floor.0 == roster { self.floor.1 } else { Timestamp(0) }
    }

    pub fn stable(&self) -> Timestamp {
        self.stable
    }

    /// Returns whether that is more than before.
    pub(super) fn promise(&mut self, floor: Timestamp) -> bool {
        let before = self.promised;
        self.promised = before.max(floor);
        self.promised > before
    }

    /// Raises the floor, at most to `ceiling`, and gives the stable time if that has risen. The reports
    /// are all of this roster, and the streams have all operations of its closed writers.
    pub(super) fn advance(
        &mut self,
        (space, streams): (SpaceId, &Streams),
        (roster, reports): (u64, &[&Report]),
        ceiling: Timestamp,
    ) -> Option<Timestamp> {
        // A member's clock counts only once all that it had issued by then is here.
        let complete_to = |report: &&Report| {
            let latest = streams.get(report.writer).map_or(Timestamp(0), |stream| stream.latest());
            let caught_up =
                report.space(space).filter(|space| space.head(report.writer) <= streams.head(report.writer));
            caught_up.map_or(latest, |space| space.clock.max(latest))
        };
        let floor = reports.iter().map(complete_to).fold(ceiling, Timestamp::min).max(self.floor(roster));
        self.floor = (roster, floor);
        let floors =
            reports.iter().map(|report| report.space(space).map_or(Timestamp(0), |space| space.floor));
        self.stable = Some(floors.fold(floor, Timestamp::min)).filter(|stable| *stable > self.stable)?;
        Some(self.stable)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::report::{Holding, SpaceReport};
    use crate::id::WriterId;
    use crate::operation::order::{Descriptor, Order};

    const SPACE: SpaceId = SpaceId(1);

    /// How many operations it has issued, its clock, and its floor.
    fn report(writer: u64, (head, clock, floor): (u64, u64, u64)) -> Report {
        let space = SpaceReport {
            retired: None,
            descriptor: Descriptor { name: String::new(), order: Order::Timestamp },
            clock: Timestamp(clock),
            floor: Timestamp(floor),
            holdings: vec![Holding { writer: WriterId(writer), head, kept: head }],
            commits: None,
            era: None,
            voids: Default::default(),
        };
        Report { writer: WriterId(writer), spaces: vec![(SPACE, space)], ..Report::default() }
    }

    /// This node has the operations of writer 1 at times 2 and 4, and none of writer 2.
    fn advance(stability: &mut Stability, roster: u64, said: &[(u64, u64, u64)], ceiling: u64) -> (u64, u64) {
        let reports: Vec<_> = (1..).zip(said).map(|(writer, said)| report(writer, *said)).collect();
        let (streams, reports) = (Streams::of(&[(1, &[2, 4])]), reports.iter().collect::<Vec<_>>());
        stability.advance((SPACE, &streams), (roster, &reports), Timestamp(ceiling));
        (stability.floor(roster).0, stability.stable().0)
    }

    #[test]
    fn the_floor_is_what_this_node_has_and_stable_is_what_all_have() {
        for (case, reports, own_clock, floor_and_stable) in [
            ("a lone member", &[][..], 9, (9, 9)),
            ("the first round gives only a floor", &[(2, 7, 0)], 9, (7, 0)),
            ("the second makes the lowest floor stable", &[(2, 7, 6)], 9, (7, 6)),
            ("this node's own floor counts too", &[(2, 7, 7)], 5, (5, 5)),
            ("a clock does not count while an operation is missing", &[(3, 7, 7)], 9, (4, 4)),
            ("operations that came after a report count", &[(1, 2, 2)], 9, (4, 2)),
            ("a member that never writes counts by its clock", &[(2, 7, 7), (0, 3, 3)], 9, (3, 3)),
            ("one whose first operation is missing holds all back", &[(2, 7, 7), (1, 3, 3)], 9, (0, 0)),
        ] {
            assert_eq!(advance(&mut Stability::default(), 1, reports, own_clock), floor_and_stable, "{case}");
        }
    }

    #[test]
    fn a_floor_lasts_as_long_as_its_roster_and_what_is_stable_for_ever() {
        let mut stability = Stability::default();
        assert_eq!(advance(&mut stability, 1, &[(2, 7, 6)], 9), (7, 6));
        assert_eq!(advance(&mut stability, 1, &[(3, 8, 6)], 9), (7, 6));
        assert_eq!(stability.floor(2), Timestamp(0));
        assert_eq!(advance(&mut stability, 2, &[(3, 8, 0)], 9), (4, 6));
    }
}
