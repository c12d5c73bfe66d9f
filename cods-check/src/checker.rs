//! Runs the searches under a budget, and draws what follows from their findings.

use std::fmt;
use std::time::Duration;

use crate::explain::explain;
use crate::search::{Call, Finding, Machine, Stop, decide};
use crate::{CallId, Criterion, Explanation, History, Limit, Progress, Spec, Verdict};

/// Decides one criterion within a [`Checker`]'s default budget.
///
/// ```
/// use cods_check::{Criterion, History, Model, Verdict, check};
///
/// let history = History::read(Model::Counter, "0 :ok :add 1 \n 1 :ok :read 0".as_bytes())?;
/// assert_eq!(check(&history, Criterion::Sequential), Verdict::Holds);
/// assert_eq!(check(&history, Criterion::Linearizable), Verdict::Violated);
/// # Ok::<(), cods_check::ReadError>(())
/// ```
pub fn check<S: Spec>(history: &History<S>, criterion: Criterion) -> Verdict {
    Checker::new(history).check(criterion)
}

/// Decides criteria on one history, and remembers what it has found.
///
/// ```
/// use cods_check::{Checker, Criterion, History, Model, Verdict};
/// use std::time::Duration;
///
/// let log = "0 :ok :write 1 \n 0 :ok :write 2 \n 1 :ok :read 1";
/// let history = History::read(Model::Register, log.as_bytes())?;
/// let mut checker = Checker::new(&history).timeout(Duration::from_secs(5));
///
/// assert_eq!(checker.check(Criterion::Sequential), Verdict::Holds);
/// let order = checker.order(Criterion::Sequential).unwrap();
/// assert_eq!(order.iter().map(|call| call.index()).collect::<Vec<_>>(), [0, 2, 1]);
///
/// let stale = checker.explain(Criterion::Linearizable).unwrap().calls[0];
/// assert_eq!(history.describe(stale), "line 3, process 1: read → 1");
/// # Ok::<(), cods_check::ReadError>(())
/// ```
pub struct Checker<'a, S: Spec> {
    history: &'a History<S>,
    machine: Machine<'a>,
    calls: Vec<Call>,
    timeout: Duration,
    /// What each criterion's own search found.
    findings: Vec<(Criterion, Finding)>,
    answers: Vec<Answer>,
}

/// What a checker last said of a criterion.
pub(crate) struct Answer {
    pub criterion: Criterion,
    pub verdict: Verdict,
    pub explanation: Option<Explanation>,
}

impl<'a, S: Spec> Checker<'a, S> {
    /// A checker with a budget of 60 seconds and 1 GiB.
    pub fn new(history: &'a History<S>) -> Self {
        let (machine, calls) = Machine::new(history, 1 << 30);
        let timeout = Duration::from_secs(60);
        Self { history, machine, calls, timeout, findings: Vec::new(), answers: Vec::new() }
    }

    /// Sets the time allowed to each later call of `check`, `check_all` or `explain`.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Sets the memory allowed to the searches, up to 8 GiB. Their use of it is an estimate.
    #[must_use]
    pub fn memory(mut self, bytes: usize) -> Self {
        // Beyond that, offsets into the searches' tables would not fit in 32 bits.
        self.machine.budget.memory = (bytes as u64).min(8 << 30) as usize;
        self
    }

    /// Calls `report` as searches advance, thousands of times a second.
    #[must_use]
    pub fn on_progress(mut self, report: impl FnMut(Progress) + 'a) -> Self {
        self.machine.budget.on_progress = Some(Box::new(report));
        self
    }

    /// Decides one criterion.
    pub fn check(&mut self, criterion: Criterion) -> Verdict {
        let given_up = self.search(&[criterion]);
        self.answer(criterion, &given_up)
    }

    /// Decides several criteria within one timeout, and gives their verdicts in the same order.
    ///
    /// The searches take ever longer turns, so a hard one does not starve the others, and one that
    /// ends settles the criteria that it implies or refutes.
    pub fn check_all(&mut self, criteria: &[Criterion]) -> Vec<Verdict> {
        let given_up = self.search(criteria);
        criteria.iter().map(|&criterion| self.answer(criterion, &given_up)).collect()
    }

    /// An order of the calls that shows that `criterion` holds, if a check has found one.
    ///
    /// The searches for `linearizable`, `serializable`, `sequential` and `update` give one, which
    /// also serves for the criteria that they imply.
    pub fn order(&self, criterion: Criterion) -> Option<&[CallId]> {
        self.settled(criterion).filter(|&holds| holds)?;
        self.findings.iter().find_map(|(search, finding)| match finding {
            Finding::Holds(order) if search.implies(searched_as(criterion)) => order.as_deref(),
            _ => None,
        })
    }

    /// The few calls that show that `criterion` is violated, or `None` if it is not known to be.
    /// This searches again, with more and more results ignored.
    pub fn explain(&mut self, criterion: Criterion) -> Option<Explanation> {
        if self.check(criterion) != Verdict::Violated {
            return None;
        }
        let explanation = self.find_explanation(criterion);
        let answer = self.answers.iter_mut().find(|answer| answer.criterion == criterion)?;
        answer.explanation.clone_from(&explanation);
        explanation
    }

    /// For each criterion asked about so far, in the order of [`Criterion::ALL`].
    pub(crate) fn answers(&self) -> &[Answer] {
        &self.answers
    }

    pub(crate) fn history(&self) -> &'a History<S> {
        self.history
    }

    /// Runs searches until `criteria` are settled or time is up. Returns the searches that met
    /// another limit.
    fn search(&mut self, criteria: &[Criterion]) -> Vec<(Criterion, Limit)> {
        self.machine.budget.start_clock(self.timeout);
        let mut given_up: Vec<(Criterion, Limit)> = Vec::new();
        let mut turn = 50_000 + 32 * self.calls.len() as u64;
        loop {
            let mut searches = self.useful_searches(criteria);
            searches.retain(|search| given_up.iter().all(|(other, _)| other != search));
            if searches.is_empty() {
                return given_up;
            }
            for &search in &searches {
                self.machine.make_room();
                let steps = match search {
                    _ if searches.len() == 1 => u64::MAX,
                    // Real time makes it by far the likeliest to end on a long history.
                    Criterion::Linearizable => turn.saturating_mul(16),
                    _ => turn,
                };
                self.machine.budget.start_turn(search, steps);
                match decide(&mut self.machine, &self.calls, search) {
                    Ok(finding) => self.findings.push((search, finding)),
                    Err(Stop::Turn) => {}
                    Err(Stop::Limit(Limit::Time)) => return given_up,
                    Err(Stop::Limit(limit)) => given_up.push((search, limit)),
                }
                if !criteria.iter().any(|&criterion| self.is_open(criterion)) {
                    return given_up;
                }
            }
            turn = turn.saturating_mul(4);
        }
    }

    fn answer(&mut self, criterion: Criterion, given_up: &[(Criterion, Limit)]) -> Verdict {
        let verdict = match self.settled(criterion) {
            _ if !self.applies(criterion) => Verdict::Undecided(Limit::Specification),
            Some(true) => Verdict::Holds,
            Some(false) => Verdict::Violated,
            None => {
                let limit = given_up.iter().find(|(search, _)| *search == searched_as(criterion));
                Verdict::Undecided(limit.map_or(Limit::Time, |&(_, limit)| limit))
            }
        };
        match self.answers.binary_search_by_key(&criterion, |answer| answer.criterion) {
            Ok(index) => self.answers[index].verdict = verdict,
            Err(index) => self.answers.insert(index, Answer { criterion, verdict, explanation: None }),
        }
        verdict
    }

    fn find_explanation(&mut self, criterion: Criterion) -> Option<Explanation> {
        if criterion == Criterion::Serializable
            && let Some(query) = self.history.failed_query()
        {
            return Some(Explanation::failed_query(self.history, query));
        }
        let criterion = searched_as(criterion);
        let refutations = self.findings.iter().filter_map(|(search, finding)| match finding {
            Finding::Violated(blocked) if criterion.implies(*search) => Some((*search, blocked)),
            _ => None,
        });
        let (search, blocked) = refutations.max_by_key(|&(search, _)| search == criterion)?;
        Some(explain(self.history, &mut self.machine, &self.calls, search, blocked))
    }

    fn is_open(&self, criterion: Criterion) -> bool {
        self.applies(criterion) && self.settled(criterion).is_none()
    }

    fn applies(&self, criterion: Criterion) -> bool {
        criterion.applies_to(self.history.spec())
    }

    fn settled(&self, criterion: Criterion) -> Option<bool> {
        if criterion == Criterion::Serializable && self.history.failed_query().is_some() {
            return Some(false);
        }
        let criterion = searched_as(criterion);
        self.findings.iter().find_map(|(search, finding)| match finding.holds() {
            true => search.implies(criterion).then_some(true),
            false => criterion.implies(*search).then_some(false),
        })
    }

    /// The searches for the open criteria, then the cheaper ones that could settle them.
    fn useful_searches(&self, criteria: &[Criterion]) -> Vec<Criterion> {
        use Criterion::*;
        let open = criteria.iter().copied().filter(|&criterion| self.is_open(criterion));
        let mut searches: Vec<_> = open.map(searched_as).collect();
        searches.sort_unstable();
        searches.dedup();
        for index in 0..searches.len() {
            let own = searches[index];
            let others: &[Criterion] = match own {
                Linearizable => &[],
                Eventual => &[Update],
                StrongEventual => &[Linearizable, Sequential, StrongUpdate, Eventual],
                _ => &[Linearizable, Sequential, Eventual, Cache, StateLocality, Pipelined],
            };
            for &other in others {
                let related = other.implies(own) || own.implies(other);
                if related && !searches.contains(&other) && self.settled(other).is_none() {
                    searches.push(other);
                }
            }
        }
        searches
    }
}

/// Apart from failed queries, `serializable` is `sequential`.
fn searched_as(criterion: Criterion) -> Criterion {
    if criterion == Criterion::Serializable { Criterion::Sequential } else { criterion }
}

impl<S: Spec> fmt::Debug for Checker<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Checker")
            .field("calls", &self.calls.len())
            .field("timeout", &self.timeout)
            .field("memory", &self.machine.budget.memory)
            .finish_non_exhaustive()
    }
}
