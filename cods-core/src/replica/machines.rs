//! A machine for each space whose criterion this program has, and whether its types fit the group's.

use std::sync::Arc;

use super::calls::Calls;
use super::machine::Machine;
use crate::criteria::erased::AnyCriterion;
use crate::criteria::plan::Updates;
use crate::format::shapes::{Shape, Shapes};
use crate::history::{Observer, Record, Recorder};
use crate::host::crashes::CrashWatch;
use crate::id::WriterId;
use crate::ledger::Ledger;
use crate::ledger::channel::Channel;
use crate::limits::Scale;
use crate::operation::order::Order;
use crate::replay::{Log, Types};
use crate::spec::kind::Kind;
use crate::sync::ticket::Clock;

/// What all of a node's machines are made with.
pub(crate) struct MachineSetup {
    pub node: String,
    pub clock: Arc<Clock>,
    pub observer: Option<Arc<dyn Observer>>,
    /// Operations must name their causes, since nothing else orders them.
    pub names_causes: bool,
    pub scale: Scale,
}

pub(super) struct Machines {
    /// By channel.
    all: Vec<Option<Machine>>,
    me: WriterId,
    setup: MachineSetup,
    /// The shapes that the store had at the start. A program never refuses those.
    stored_shapes: Shapes,
}

impl Machines {
    pub fn new(me: WriterId, setup: MachineSetup, stored_shapes: Shapes) -> Self {
        Self { all: Vec::new(), me, setup, stored_shapes }
    }

    pub fn names_causes(&self) -> bool {
        self.setup.names_causes
    }

    pub fn by_space(&self) -> &[Option<Machine>] {
        &self.all
    }

    pub fn get(&self, space: usize) -> Option<&Machine> {
        self.all.get(space)?.as_ref()
    }

    pub fn get_mut(&mut self, space: usize) -> Option<&mut Machine> {
        self.all.get_mut(space)?.as_mut()
    }

    /// That of a space which the program has opened.
    #[inline]
    pub fn opened(&mut self, space: usize) -> &mut Machine {
        self.get_mut(space).expect("a space that the program has opened has a machine")
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Machine> {
        self.all.iter_mut().flatten()
    }

    pub fn set_me(&mut self, me: WriterId) {
        self.me = me;
        self.iter_mut().for_each(|machine| machine.log_mut().set_me(me));
    }

    /// Opens a space for the program.
    pub fn open(
        &mut self,
        ledger: &mut Ledger,
        space: usize,
        criterion: impl FnOnce() -> Box<dyn AnyCriterion>,
    ) {
        self.start_built_in(ledger, Some(space));
        if self.all[space].is_none() {
            self.start(ledger, space, criterion());
        }
        self.opened(space).note_use();
        self.pump(ledger, space);
    }

    fn start(&mut self, ledger: &mut Ledger, space: usize, criterion: Box<dyn AnyCriterion>) {
        let (MachineSetup { node, clock, observer, names_causes, scale }, channel) =
            (&self.setup, &ledger.channels()[space]);
        let (plan, crash_watch) = (criterion.plan(), CrashWatch::new(clock.host(), channel.id()));
        let has_strong_calls = plan.order == Order::Commit && plan.updates == Updates::AtOnce;
        let recorder =
            observer.clone().map(|observer| Recorder::new(observer, node, channel.name(), has_strong_calls));
        let mut log = Log::new(plan.order, self.me, recorder.clone(), crash_watch.clone(), *scale);
        *log.types_mut() = Types::new(self.stored_shapes.clone(), ledger.shapes().clone());
        let calls = Calls::new(plan, *names_causes, clock.clone(), recorder);
        calls.note(Record::Started);
        self.all[space]
            .insert(Machine::new(criterion, log, calls, crash_watch))
            .load(ledger.channel_mut(space));
    }

    /// Looks at the channels that are new.
    #[cold]
    fn start_built_in(&mut self, ledger: &mut Ledger, except: Option<usize>) {
        while let space = self.all.len()
            && let Some(channel) = ledger.channels().get(space)
        {
            self.all.push(None);
            let fits = |criterion: &dyn AnyCriterion| {
                criterion.plan().order == channel.order() && Some(space) != except
            };
            if let Some(criterion) =
                crate::criteria::built_in(channel.name()).filter(|criterion| fits(&**criterion))
            {
                self.start(ledger, space, criterion);
            }
        }
    }

    /// Lets a space's criterion handle what has happened.
    #[inline]
    pub fn pump(&mut self, ledger: &mut Ledger, space: usize) {
        if space >= self.all.len() {
            self.start_built_in(ledger, None);
        }
        let Some(machine) = &mut self.all[space] else { return };
        if !machine.log().types().has_group_shapes(ledger.shapes()) {
            let shapes = ledger.shapes().clone();
            machine.follow_shapes(ledger.channel_mut(space), shapes);
        }
        machine.pump(ledger.channel_mut(space));
        if machine.log().types().has_unchecked() {
            self.check_types(ledger, space);
        }
    }

    /// Replaces a space by another copy of it.
    pub fn replace(&mut self, ledger: &mut Ledger, space: usize, channel: Channel) {
        ledger.channel_mut(space).replace_by(channel);
        if let Some(Some(machine)) = self.all.get_mut(space) {
            machine.log_mut().types_mut().set_group_shapes(ledger.shapes().clone());
            machine.load(ledger.channel_mut(space));
            machine.pump(ledger.channel_mut(space));
        }
    }

    /// Call it when a space's void or fatal operations may have changed.
    pub fn follow_exceptions(&mut self, ledger: &mut Ledger, space: usize) {
        self.get_mut(space)
            .into_iter()
            .for_each(|machine| machine.follow_exceptions(ledger.channel_mut(space)));
        self.pump(ledger, space);
    }

    #[cold]
    fn check_types(&mut self, ledger: &mut Ledger, space: usize) {
        while let kinds = self.opened(space).log_mut().types_mut().take_unchecked()
            && !kinds.is_empty()
        {
            for kind in kinds {
                match (ledger.shapes().get(&kind.name, kind.version), kind.shape()) {
                    (Some(known), _) if self.is_at_odds(ledger, kind, known) => {
                        self.opened(space).log_mut().pause(default_differs(kind))
                    }
                    (_, Ok(shape)) => ledger.learn_shape(&kind.name, shape),
                    (_, Err(_)) => {}
                }
            }
            self.opened(space).retry_incomplete(ledger.channel_mut(space));
        }
    }

    /// Whether this node's objects of a type would start otherwise than the shape says.
    fn is_at_odds(&self, ledger: &Ledger, kind: &Kind, shape: &Shape) -> bool {
        let usable = |shapes: &Shapes| kind.usable_shape(shapes).cloned();
        let recorded = match kind.shape() {
            _ if shape.version != kind.version => return false,
            Ok(_) => usable(&self.stored_shapes).filter(|own| !kind.starts_like(own)),
            Err(_) => usable(ledger.shapes()).or_else(|| kind.can_start_from(shape).then(|| shape.clone())),
        };
        recorded.map_or_else(|| !kind.starts_like(shape), |own| own != *shape)
    }

    /// Why this program cannot share objects with one that has these shapes.
    pub fn shape_conflict(&self, ledger: &Ledger, shapes: &Shapes) -> Option<String> {
        shapes.iter().find_map(|(name, shape)| {
            let bound = self.all.iter().flatten().find_map(|machine| machine.log().types().get(name));
            let kind = bound.or_else(|| Kind::registered(name))?;
            self.is_at_odds(ledger, kind, shape).then(|| default_differs(kind))
        })
    }
}

fn default_differs(kind: &Kind) -> String {
    format!(
        "the `Default` state of `{}` in this program is not the one that the group has: make them equal, as by `#[serde(default)]` on a new field, or raise the object's `version`",
        kind.name
    )
}
