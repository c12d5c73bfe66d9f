//! Logging what has changed in a node's status.

use std::time::Duration;

use crate::status::{MemberStatus, Problem, ProblemKind, Status};

/// How long a program has to open its spaces and connect to its types before it is warned.
const START_UP: Duration = Duration::from_secs(30);

/// What has been logged.
#[derive(Default)]
pub(super) struct StatusLogger {
    members: Vec<MemberStatus>,
    problems: Vec<Problem>,
}

impl StatusLogger {
    pub fn note(&mut self, node: &str, now: Duration, Status { members, mut problems, .. }: Status) {
        for news in news_of_members(&self.members, &members) {
            tracing::info!(node, "{news}");
        }
        problems.retain(|problem| match problem.kind {
            ProblemKind::Unused => now >= START_UP,
            ProblemKind::Stopped => false,
            _ => true,
        });
        let fresh: Vec<_> = problems.iter().filter(|problem| !self.problems.contains(problem)).collect();
        for gone in self.problems.iter().filter(|problem| !problems.contains(problem)) {
            // Otherwise it may be the same problem with another cause.
            if fresh.iter().all(|problem| problem.kind != gone.kind) {
                tracing::info!(node, "no longer a problem: {gone}");
            }
        }
        for problem in fresh {
            tracing::warn!(node, "{problem}");
        }
        (self.members, self.problems) = (members, problems);
    }
}

fn news_of_members(before: &[MemberStatus], after: &[MemberStatus]) -> Vec<String> {
    // Until this node was a member, the others were there before it.
    let was_member = before.iter().any(|member| member.this_node);
    let mut news = Vec::new();
    for MemberStatus { name, id, connected, .. } in after.iter().filter(|member| !member.this_node) {
        let known = before.iter().find(|member| member.id == *id);
        if known.is_none() && was_member {
            let is_back = before.iter().any(|member| member.name == *name);
            news.push(format!("`{name}` has {}", if is_back { "started again" } else { "joined" }));
        }
        match (known.is_some_and(|member| member.connected), connected) {
            (false, true) => news.push(format!("connected to `{name}`")),
            (true, false) => news.push(format!("no longer connected to `{name}`")),
            _ => {}
        }
    }
    let gone = before.iter().filter(|old| after.iter().all(|member| member.name != old.name));
    news.extend(gone.map(|member| format!("`{}` has left, or has been evicted", member.name)));
    news
}
