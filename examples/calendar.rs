//! Bayou's room booking: "10:00 if it is free, else 11:00, else fail". A booking is tentative at
//! once, and may change until the primary commits it.

use std::collections::BTreeMap;

use cods::prelude::*;
use serde::{Deserialize, Serialize};

#[derive(Default, Clone, Serialize, Deserialize)]
struct Room {
    meetings: BTreeMap<u8, String>,
}

#[cods::object]
impl Room {
    /// Takes the first free hour. The choice is made again whenever the order changes.
    #[update]
    fn book(&mut self, title: &str, hours: &[u8]) -> Option<u8> {
        let hour = *hours.iter().find(|hour| !self.meetings.contains_key(hour))?;
        self.meetings.insert(hour, title.into());
        Some(hour)
    }

    #[query]
    fn meetings(&self) -> &BTreeMap<u8, String> {
        &self.meetings
    }
}

fn main() -> cods::Result<()> {
    let sim = Sim::builder().nodes(3).build();
    let [office, train, plane] =
        [0, 1, 2].map(|node| sim.node(node).space::<PrimaryCommit>().connect::<Room>("blue"));
    sim.partition(&[0], &[1, 2]);
    sim.partition(&[1], &[2]);

    let mut bookings = Vec::new();
    for (room, title) in [(&office, "staff"), (&train, "hiring"), (&plane, "budget")] {
        let booking = room.book(title, &[10, 11]);
        bookings.push((title, booking.settled()));
        let hour = booking.now()?;
        println!("{title}: tentatively at {hour:?}");
        assert_eq!(hour, Some(10));
    }

    // The train and the plane meet, away from the primary.
    sim.heal();
    sim.partition(&[0], &[1, 2]);
    sim.run_for(std::time::Duration::from_secs(2));
    let (tentative, committed) = (train.meetings().now()?, train.committed().meetings().now()?);
    println!("on the train: tentative {tentative:?}, committed {committed:?}");
    assert_eq!((tentative.len(), committed.len()), (2, 0));

    sim.heal();
    let mut hours = Vec::new();
    for (title, settled) in bookings {
        hours.push(sim.block_on(settled)?);
        println!("{title}: committed at {:?}", hours[hours.len() - 1]);
    }
    assert!(hours == [Some(10), Some(11), None] || hours == [Some(10), None, Some(11)]);
    Ok(())
}

#[test]
fn runs() {
    main().unwrap();
}
