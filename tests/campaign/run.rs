//! One run.

use std::collections::BTreeSet;
use std::marker::PhantomData;
use std::time::Duration;

use cods::objects::{Text, TextEdit};
use cods::prelude::*;
use cods::sim::Backup;
use cods::{Events, OpId, ProblemKind, Status, Token};

use crate::mix::{Group, Mix, Step, ms};
use crate::objects::*;
use crate::oracle::{Contents, Oracle, Pending, converges, poll};
use crate::valve::{OldValve, STARTS_OLD, Valve, refit};

const PAGES: usize = 3;

pub fn play(seed: u64) {
    let mix = Mix::of((seed >> 32) as u32);
    tracing::info!(?mix);
    let plays = [
        Run::<Pipelined>::play,
        Run::<Causal>::play,
        Run::<StrongUpdate>::play,
        Run::<CausalConvergence>::play,
        Run::<BoundedUpdate<0>>::play,
        Run::<BoundedUpdate<4>>::play,
        Run::<PrimaryCommit>::play,
        Run::<CacheConsistent>::play,
        Run::<Sequential>::play,
        Run::<Linearizable>::play,
        Run::<Serializable>::play,
    ];
    plays[mix.criterion](mix, seed);
}

#[derive(Default)]
struct Computer {
    is_up: bool,
    is_old: bool,
    backup: Option<Backup>,
    /// With the ids that have come since it last missed any.
    events: Option<(Events<Journal>, BTreeSet<OpId>)>,
}

struct Run<C: Criterion> {
    sim: Sim,
    mix: Mix,
    random: fastrand::Rng,
    computers: Vec<Computer>,
    oracle: Oracle,
    /// Grows with each step.
    value: u32,
    /// An earlier version of each page, from which some edits are made.
    stale: [Page; PAGES],
    /// With the journal that its node showed.
    token: Option<(Token, Vec<u32>)>,
    /// Calls that would be given up if they were dropped.
    errands: Vec<Pending<()>>,
    /// When the last node or disk that has been stalled goes on.
    stalled_until: Duration,
    criterion: PhantomData<C>,
}

impl<C: Criterion> Run<C> {
    fn play(mix: Mix, seed: u64) {
        let mut run = Self {
            sim: mix.build(seed),
            mix,
            random: fastrand::Rng::with_seed(seed),
            computers: Vec::new(),
            oracle: Oracle::default(),
            value: 0,
            stale: Default::default(),
            token: None,
            errands: Vec::new(),
            stalled_until: Duration::ZERO,
            criterion: PhantomData,
        };
        for node in 0..run.mix.nodes {
            run.add_computer();
            run.note_start(node);
        }
        for _ in 0..run.mix.length {
            let (step, node) = (run.mix.draw(&mut run.random), run.random.usize(..run.computers.len()));
            run.value += 1;
            tracing::info!(?step, node, value = run.value, at = ?run.sim.elapsed());
            run.call(step, node);
            run.disturb(step, node);
            run.observe(node);
        }
        run.finish();
    }

    fn space(&self, node: usize) -> Space<C> {
        self.sim.node(node).space()
    }

    fn journal(&self, node: usize) -> SharedJournal<C> {
        self.space(node).connect::<Journal>("journal")
    }

    /// What the node shows, without waiting.
    fn peek<T: cods::Connect + Clone>(&self, node: usize, name: &str) -> Option<T> {
        let mut shown = None;
        let only_looks = cods::Error::invalid("this only looks");
        let call = self.space(node).prepare::<()>(|view| {
            shown = Some(view.get::<T>(name).clone());
            Err(only_looks.clone())
        });
        // The space may pause while it is looked at.
        shown.filter(|_| poll(&mut (Box::pin(call.into_future()) as Pending<()>)) == Some(Err(only_looks)))
    }

    fn add_computer(&mut self) {
        let is_old = self.mix.is_mixed && self.random.bool();
        STARTS_OLD.set(is_old);
        self.computers.push(Computer { is_old, ..Computer::default() });
    }

    fn note_start(&mut self, node: usize) {
        let space = self.space(node);
        let computer = &mut self.computers[node];
        // A simulated node runs the version that it uses first.
        if computer.is_old {
            drop((space.connect::<OldShop>("shop"), space.connect::<OldValve>("")))
        } else {
            drop((space.connect::<Shop>("shop"), space.connect::<Valve>("")))
        }
        (computer.is_up, computer.events) = (true, Some((space.events(), BTreeSet::new())));
        self.oracle.note_start(node);
    }

    fn restart(&mut self, node: usize) {
        self.oracle.poll();
        STARTS_OLD.set(self.computers[node].is_old);
        // A disk that has been made full fails once.
        self.sim.restart(node).or_else(|_| self.sim.restart(node)).unwrap();
        self.note_start(node);
    }

    fn flush(&mut self, node: usize) -> bool {
        let is_flushed = self.sim.node(node).flush().wait().is_ok();
        is_flushed.then(|| self.oracle.note_flush(node));
        is_flushed
    }

    fn text_edit(&mut self, text: &Text) -> TextEdit {
        let start = self.random.usize(..=text.len());
        let end = text.len().min(start + self.random.usize(..3));
        let letter = ["a", "é", "😀", "d"][self.value as usize % 4];
        text.replacement(start..end, &letter.repeat(self.random.usize(..4))).unwrap()
    }

    /// A step of the application's.
    fn call(&mut self, step: Step, node: usize) {
        let (index, value) = (self.random.usize(..PAGES), self.value);
        let (space, name) = (self.space(node), index.to_string());
        let Some(shown) = self.peek::<Page>(node, &name) else { return };
        assert_patches_lead(&self.stale[index].text, &shown.text);
        let version = match self.random.u8(..6) {
            0 => self.stale[index].clone(),
            1 => {
                self.stale[index] = shown.clone();
                shown
            }
            _ => shown,
        };
        let (page, edit) = (space.connect::<Page>(&name), self.text_edit(&version.text));
        let (list, random) = (&version.list, &mut self.random);
        let (one, other) = (random.usize(..list.len().max(1)), random.usize(..list.len().max(1)));
        let arrangement = match random.u8(..5) {
            0 => list.removal(one),
            1 => list.replacement(one, value),
            2 => list.relocation(one, other),
            _ => list.insertion(one, value),
        };
        let arrangement = arrangement.or_else(|_| list.insertion(0, value)).unwrap();
        match step {
            Step::Append
                if !self
                    .sim
                    .node(node)
                    .status()
                    .problems
                    .iter()
                    .any(|problem| problem.kind == ProblemKind::Stopped) =>
            {
                self.oracle.note_append(
                    node,
                    value,
                    Box::pin(self.journal(node).append(value).settled().into_future()),
                )
            }
            Step::Read => self.oracle.note_read(Box::pin(self.journal(node).read().into_future())),
            Step::Token => {
                self.token = self.peek::<Journal>(node, "journal").map(|journal| (space.token(), journal.0))
            }
            Step::Edit => drop(page.edit(edit)),
            Step::Arrange => drop(page.arrange(arrangement)),
            Step::Awkward => drop(page.put(random.u8(..3), Awkward::of(value))),
            Step::Panic => drop(page.mark(value)),
            Step::Sell | Step::Transaction if self.mix.is_mixed && value % 5 < 3 => {
                self.turn_valve(node, &name)
            }
            Step::Transaction => drop(space.run(carry_over(&name, &random.usize(..PAGES).to_string(), edit))),
            Step::Batch => drop(space.atomically(|batch| {
                batch.on(&page).edit(edit);
                batch.on(&page).arrange(arrangement);
            })),
            Step::Delete => drop(space.delete::<Page>(&name)),
            Step::Sell if self.computers[node].is_old => {
                drop(space.connect::<OldShop>("shop").sell(OldSale { number: 2 * value }))
            }
            Step::Sell if value.is_multiple_of(4) => drop(space.connect::<Shop>("shop").take_stock()),
            Step::Sell => drop(
                space.connect::<Shop>("shop").sell(Sale { number: value, is_gift: Sale::is_gift(value) }),
            ),
            _ => {}
        }
    }

    /// A new node seldom does, since the old ones then pause.
    fn turn_valve(&mut self, node: usize, name: &str) {
        macro_rules! turn {
            ($version:ty) => {{
                let (space, amount) = (self.space(node), self.random.i64(0..12));
                let valve = space.connect::<$version>(name);
                match self.random.u8(..11) {
                    0 => drop(space.delete::<$version>(name)),
                    1 => drop(space.atomically(|batch| batch.on(&valve).take(amount))),
                    2 | 3 => drop(space.run(refit(&(amount % 4).to_string(), name))),
                    4 => drop(valve.jam()),
                    5 => drop(valve.unseal()),
                    6 | 7 => drop(valve.bleed()),
                    _ => drop(valve.take(amount)),
                }
            }};
        }
        if self.computers[node].is_old {
            turn!(OldValve)
        } else if self.random.u8(..3) == 0 {
            turn!(Valve)
        }
    }

    /// A step of fate's, or of an operator's.
    fn disturb(&mut self, step: Step, node: usize) {
        let (sim, random, count) = (&self.sim, &mut self.random, self.computers.len());
        match step {
            Step::Wait => sim.run_for(ms(random.u64(..[10, 60, 400][self.value as usize % 3]))),
            Step::LongWait => sim.run_for(ms(random.u64(500..3000))),
            Step::Heal => sim.heal(),
            Step::Flush => _ = self.flush(node),
            Step::Partition => {
                sim.partition(&[node, random.usize(..count)][..random.usize(1..3)], &Vec::from_iter(0..count))
            }
            Step::OneWay => sim.partition_one_way(&[node], &[random.usize(..count)]),
            Step::Crash => {
                self.oracle.poll();
                sim.crash(node);
                self.computers[node].is_up = false;
            }
            Step::Restart => self.restart(node),
            Step::Shutdown | Step::Upgrade => {
                // It gives up the updates that `Serializable` has not issued yet.
                if sim.node(node).shutdown().wait().is_ok()
                    && self.computers[node].is_up
                    && C::name() != "serializable"
                {
                    self.oracle.note_flush(node);
                }
                self.computers[node].is_old &= step != Step::Upgrade;
                self.restart(node);
            }
            Step::Restarts => (0..self.random.usize(2..10)).for_each(|_| {
                self.restart(node);
                self.value += 1;
                self.call(Step::Append, node);
                self.sim.run_for(ms(self.random.u64(..120)));
            }),
            Step::Freeze | Step::StallDisk => {
                let time = ms(random.u64(..if step == Step::Freeze { 2500 } else { 1000 }));
                self.stalled_until = self.stalled_until.max(sim.elapsed() + time);
                if step == Step::Freeze { sim.freeze(node, time) } else { sim.stall_disk(node, time) }
            }

            Step::FillDisk => {
                sim.fill_disk(node);
                self.call(Step::Append, node);
                self.sim.run_for(ms(1100));
                self.restart(node);
            }
            Step::Evict if node > 0 => {
                self.errands.push(Box::pin(sim.node(0).evict(&format!("n{node}")).into_future()))
            }
            Step::Join if count < self.mix.nodes + 2 => {
                self.revive();
                self.add_computer();
                self.sim.add_node().unwrap();
                self.note_start(count);
            }
            Step::Backup => self.computers[node].backup = Some(sim.backup(node)),
            Step::Restore | Step::Wipe => self.replace_disk(node, step == Step::Wipe),
            Step::SetVoters => {
                let voters = random.choose_multiple(0..count, 3 + self.value as usize % (count - 2));
                let change = sim.node(node).set_voters(voters.iter().map(|voter| format!("n{voter}")));
                self.errands.push(Box::pin(change.into_future()));
            }
            Step::RecoverVoters => {
                self.calm();
                let others = Vec::from_iter((0..count).filter(|other| *other != node));
                others.iter().for_each(|other| self.sim.crash(*other));
                self.sim.run_for(ms(1500));
                self.sim.node(node).recover_voters([format!("n{node}")]).wait().unwrap();
                others.into_iter().for_each(|other| self.restart(other));
                let change = || self.sim.node(node).set_voters(["n0", "n1", "n2"]).wait();
                change().or_else(|_| change()).unwrap();
            }
            _ => {}
        }
    }

    /// A disk that decides the order is lost only when the others have all that it had.
    fn replace_disk(&mut self, node: usize, is_wiped: bool) {
        let saved = &mut self.computers[node].backup;
        // A voter from before its last wipe can be found out so late that a majority has lost its votes by then.
        let saved = if self.mix.group == Group::Voters { saved.take() } else { saved.clone() };
        let Some(backup) = saved.filter(|_| !is_wiped).or(is_wiped.then(Backup::default)) else { return };
        if self.mix.group == Group::Mesh && node == 0 {
            return;
        }
        if self.mix.group == Group::Voters || node == 0 || is_wiped {
            self.calm();
        }
        self.oracle.poll();
        self.oracle.note_lost_disk(node);
        self.sim.restore(node, backup);
        self.restart(node);
        if self.mix.group == Group::Voters {
            self.sim.run_for(ms(1500));
        }
    }

    /// Checks what can be checked after any step.
    fn observe(&mut self, node: usize) {
        self.oracle.poll();
        for (events, ids) in self.computers.iter_mut().filter_map(|computer| computer.events.as_mut()) {
            while let Some(event) = events.try_next() {
                match event {
                    Ok(event) => assert!(ids.insert(event.id), "the event {} has come twice", event.id),
                    Err(_) => ids.clear(),
                }
            }
        }
        let Some((token, seen)) = self.token.as_ref().filter(|_| self.computers[node].is_up) else { return };
        let mut after: Pending<()> =
            Box::pin(self.space(node).with_deadline(ms(1)).after(token).into_future());
        if let Some(shown) =
            self.peek::<Journal>(node, "journal").filter(|_| poll(&mut after) == Some(Ok(())))
        {
            assert!(
                seen.iter().all(|value| shown.0.contains(value)),
                "n{node} accepts the token of {seen:?} with {:?}",
                shown.0
            );
        }
    }

    /// Ends partitions, and starts the nodes that do not run.
    fn revive(&mut self) {
        self.sim.heal();
        for node in 0..self.computers.len() {
            let has_stopped = self
                .sim
                .node(node)
                .status()
                .problems
                .iter()
                .any(|problem| problem.kind == ProblemKind::Stopped);
            if has_stopped || !self.computers[node].is_up {
                self.restart(node);
            }
        }
    }

    /// Whether all nodes are members, and have nothing left to do.
    fn is_at_rest(&self) -> bool {
        let first = self.sim.node(0).status();
        let ids = |status: &Status| Vec::from_iter(status.members.iter().map(|member| member.id));
        (0..self.computers.len()).all(|node| {
            let (node, status) = (self.sim.node(node), self.sim.node(node).status());
            status.problems.is_empty()
                && status.members.len() == self.computers.len()
                && ids(&status).contains(&node.writer_id())
                && (ids(&status), &status.voters, &status.leader)
                    == (ids(&first), &first.voters, &first.leader)
                && status.members.iter().all(|member| member.lag.unwrap_or(0) == 0)
                && status
                    .spaces
                    .iter()
                    .all(|space| (space.kept, space.tentative, space.uncommitted) == (0, 0, 0))
        })
    }

    /// Runs until every node has heard that all have what it has, and nothing is left to do.
    fn rest(&mut self) {
        self.sim.run_for(self.stalled_until.saturating_sub(self.sim.elapsed()));
        let mut has_asked = false;
        for _ in 0..30 {
            self.sim.run_for(ms(100));
            self.errands.retain_mut(|errand| poll(errand).is_none());
            if !self.errands.is_empty() || self.mix.is_patient || !self.is_at_rest() {
                continue;
            } else if std::mem::replace(&mut has_asked, true) {
                return;
            }
            for node in (0..self.computers.len()).map(|node| self.sim.node(node)) {
                self.errands.push(Box::pin(async move {
                    node.replicated(Members::All).await?;
                    node.caught_up(Members::All).await
                }));
            }
        }
        self.sim.settle();
    }

    /// Lets the group get over all that has happened.
    fn calm(&mut self) {
        let nodes = 0..self.computers.len();
        // A disk that is full fails only at its next write.
        while {
            self.revive();
            self.rest();
            !nodes.clone().all(|node| self.flush(node))
        } {}
        self.errands.clear();
        // An evicted node can take some time to notice.
        for _ in 0..10 {
            let is_whole = |node| {
                let members = self.sim.node(node).status().members;
                members.len() == nodes.len() && members.windows(2).all(|pair| pair[0].name != pair[1].name)
            };
            if !nodes.clone().all(is_whole) {
                // The last run of a node that has been restored may stay a member.
                let members = self.sim.node(0).status().members;
                for pair in members.windows(2).filter(|pair| pair[0].name == pair[1].name) {
                    _ = self.sim.node(usize::from(pair[0].name == "n0")).evict(&pair[0].name).wait();
                }
                self.rest();
            }
        }
        nodes.for_each(|node| self.oracle.note_spread(node));
    }

    fn finish(&mut self) {
        let (nodes, criterion) = (0..self.computers.len(), C::name());
        for node in nodes.clone() {
            if std::mem::take(&mut self.computers[node].is_old) {
                self.restart(node);
            }
        }
        self.calm();
        let contents = || Vec::from_iter(nodes.clone().map(|node| Contents::of::<C>(&self.sim.node(node))));
        let mut all = contents();
        // No status shows that a correction is on its way.
        if criterion.starts_with("bounded-update") && all.iter().any(|contents| *contents != all[0]) {
            self.sim.settle();
            all = contents();
        }
        for (node, contents) in all.iter().enumerate() {
            self.observe(node);
            self.oracle.judge(&criterion, &contents.journal);
            assert!(
                !converges(&criterion) || *contents == all[0],
                "{:?}\nand on n{node}\n{contents:?}",
                all[0]
            );
            assert_eq!(
                contents.journal.len(),
                all[0].journal.len(),
                "{:?} and {:?}",
                all[0].journal,
                contents.journal
            );
            contents.assert_final::<C>(&self.sim.node(node));
        }
        let snapshots = Vec::from_iter(nodes.clone().map(|node| self.sim.node(node).status().snapshots));
        self.rest();
        for node in nodes.clone() {
            let status = self.sim.node(node).status();
            let is_trimmed = status.spaces.iter().all(|space| (space.kept, space.tentative) == (0, 0));
            assert!(
                is_trimmed && status.problems.is_empty() && status.members.len() == nodes.len(),
                "{status}"
            );
        }
        let node = self.random.usize(nodes);
        let has_skipped = self.sim.node(node).status().snapshots > snapshots[node];
        self.restart(node);
        let has_skipped = has_skipped || self.sim.node(node).status().snapshots > 0;
        let contents = Contents::of::<C>(&self.sim.node(node));
        // A snapshot has its maker's order.
        assert!(
            contents == all[node] || has_skipped && !converges(&criterion),
            "n{node} has restarted with {contents:?}"
        );
    }
}

fn assert_patches_lead(older: &Text, newer: &Text) {
    let mut buffer = Vec::from_iter(older.to_string().chars());
    for patch in newer.patches_since(older) {
        buffer.splice(patch.position..patch.position + patch.removed.chars().count(), patch.inserted.chars());
    }
    assert_eq!(String::from_iter(buffer), newer.to_string());
}
