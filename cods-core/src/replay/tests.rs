//! Small stories of a log: what its readers see, and what that costs in replays.

use serde::{Deserialize, Serialize};

use super::{Log, Side};
use crate::id::{OpId, WriterId};
use crate::operation::order::Order;
use crate::operation::{Draft, Operation};
use crate::spec::Object;
use crate::spec::kind::Kind;
use crate::value::arguments::Encoder;

/// Two texts, and a count.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Sheet([String; 2], u32);

#[crate::object]
impl Sheet {
    #[update]
    fn plain(&mut self, letter: char) {
        self.0[0].push(letter);
        assert!(letter != '!' && !self.0[0].ends_with("x?"), "it fails half way");
    }

    #[update(key = row)]
    fn keyed(&mut self, row: usize, letter: char) {
        self.0[row].push(letter);
    }

    #[update(key = row, overwrites)]
    fn set(&mut self, row: usize, letter: char) {
        self.0[row] = letter.into();
    }

    #[update(commutes)]
    fn count(&mut self) {
        self.1 += 1;
    }
}

/// Each step is a timestamp and an update, and has a writer of its own: `a` is plain, `0a` has the
/// key 0, `0=a` overwrites that, and `+` commutes. A timestamp alone makes that update final, and `r`
/// reads. Gives the head, the base, and the operations replayed.
fn play(story: &str) -> (String, String, u64) {
    let (kind, mut log) =
        (Kind::of::<Sheet>(), Log::new(Order::Commit, WriterId(99), None, None, Default::default()));
    let ((slot, _name), mut issued) = (log.connect(kind, "sheet").unwrap(), Vec::<Operation>::new());
    let read = |log: &mut Log, side| {
        let state: &dyn std::any::Any = log.state(slot, side).unwrap();
        let Sheet([first, second], count) = state.downcast_ref().unwrap();
        format!("{first}|{second}|{count}")
    };
    for step in story.split(' ') {
        let (time, update) = step.split_once(':').unwrap_or((step, ""));
        let Ok(time) = time.parse() else {
            read(&mut log, Side::Head);
            continue;
        };
        let row = |digit: char| usize::from(digit == '1');
        let op = match update.chars().collect::<Vec<_>>()[..] {
            ['+'] => SheetOp::Count,
            [letter] => SheetOp::Plain { letter },
            [digit, letter] => SheetOp::Keyed { row: row(digit), letter },
            [digit, '=', letter] => SheetOp::Set { row: row(digit), letter },
            _ => {
                log.apply(issued.iter().find(|operation| operation.timestamp().0 == time).unwrap());
                continue;
            }
        };
        let mut method = 0;
        let payload = Encoder::collect(|encoder| method = Sheet::encode(&op, encoder)).faithful().unwrap();
        let draft = Draft { target: log.target(slot, kind, method), payload, time: None, origin: None };
        issued.push(Operation::example(OpId { writer: WriterId(time), seq: 1 }, time, draft));
        log.insert(issued.last().unwrap());
    }
    (read(&mut log, Side::Head), read(&mut log, Side::Base), log.replayed())
}

#[track_caller]
fn check(cases: &[(&str, &str, &str, &str, u64)]) {
    for (case, story, head, base, replayed) in cases {
        assert_eq!(play(story), (head.to_string(), base.to_string(), *replayed), "{case}");
    }
}

#[test]
fn a_head_has_the_final_operations_and_then_the_tentative_ones_in_order() {
    check(&[
        ("in order, nothing runs again", "1:a 2:b 3:c", "abc||0", "||0", 0),
        ("a late one replays all", "1:a 3:c 2:b", "abc||0", "||0", 3),
        ("late ones share a replay", "3:c 2:b 1:a", "abc||0", "||0", 3),
        ("unless a reader comes between them", "3:c 2:b r 1:a", "abc||0", "||0", 5),
        ("what is final is not replayed", "1:a 3:c 1 2:b", "abc||0", "a||0", 2),
        ("folding in order replays nothing", "1:a 2:b 1 2", "ab||0", "ab||0", 0),
        ("one that is final out of order goes first", "1:a 2:b 2", "ba||0", "b||0", 1),
        ("one that panics leaves nothing", "1:a 2:! 3:c", "ac||0", "||0", 4),
        ("nor does it in the base", "1:a 2:! 1 2", "a||0", "a||0", 0),
        ("a late one can make another panic", "2:? 1:x", "x||0", "||0", 3),
        ("or can mend it", "1:x 3:? r 2:b", "xb?||0", "||0", 6),
    ]);
}

#[test]
fn a_hint_spares_a_replay_and_changes_no_result() {
    check(&[
        ("both commute", "2:+ 1:+", "||2", "||0", 0),
        ("only one does", "2:a 1:+", "a||1", "||0", 2),
        ("one that does not is earlier still", "1:a 3:+ 2:+", "a||2", "||0", 0),
        ("the keys differ", "2:0a 1:1b", "a|b|0", "||0", 0),
        ("the keys are equal", "2:0a 1:0b", "ba||0", "||0", 2),
        ("a later one has no key", "2:a 1:1b", "a|b|0", "||0", 2),
        ("a later one overwrites an overwrite", "3:0=a 1:0=b 2:0=c", "a||0", "||0", 0),
        ("the late one may panic on what it finds", "2:0=a 1:0b", "a||0", "||0", 2),
        ("one in between does not overwrite", "2:0b 3:0=a 1:0=c", "a||0", "||0", 3),
        ("final out of order, and commuting", "1:+ 2:+ 2", "||2", "||1", 0),
        ("final out of order, with another key", "1:0a 2:1b 2", "a|b|0", "|b|0", 0),
        ("final out of order, with the same key", "1:0=a 2:0=b 2", "a||0", "b||0", 1),
        ("final out of order, and overwritten", "1:0=a 2:0=b 3:0=c 2", "c||0", "b||0", 0),
    ]);
}
