//! The settings under which the stream and the object store cannot lose data.

use async_nats::jetstream::stream::{Config, DiscardPolicy, RetentionPolicy, StorageType};

use super::trouble::{Outcome, Trouble};

/// The key in a stream's metadata whose value tells it from any other of its name.
pub(super) const ID_KEY: &str = "cods.id";

/// Those that both need, each with whether it is broken.
fn common_rules(config: &Config, replicas: usize) -> Vec<(bool, String)> {
    vec![
        (config.retention != RetentionPolicy::Limits, "set `retention` to `limits`".into()),
        (
            config.discard != DiscardPolicy::New,
            "set `discard` to `new`, or a limit drops the oldest operations".into(),
        ),
        (!config.max_age.is_zero(), "remove `max_age`, which drops old operations".into()),
        (
            config.max_messages_per_subject > 0,
            "remove `max_msgs_per_subject`, which drops old operations".into(),
        ),
        (config.storage != StorageType::File, "set `storage` to `file`".into()),
        (
            config.persist_mode.as_ref().is_some_and(|mode| *mode != Default::default()),
            "set `persist_mode` to `default`".into(),
        ),
        (config.deny_purge || config.sealed, "it must be neither sealed nor set to `deny_purge`".into()),
        ((1..1024).contains(&config.max_message_size), "set `max_msg_size` to 1024 or more".into()),
        (
            config.num_replicas < replicas,
            format!("raise `num_replicas` from {} to {replicas}", config.num_replicas),
        ),
    ]
}

fn judge(config: &Config, rules: Vec<(bool, String)>) -> Outcome<()> {
    let changes =
        Vec::from_iter(rules.into_iter().filter_map(|(is_broken, change)| is_broken.then_some(change)));
    if changes.is_empty() {
        return Ok(());
    }
    Err(Trouble::lasting(format!(
        "the stream `{}` is not safe for a group: {}",
        config.name,
        changes.join("; ")
    )))
}

pub(super) fn check_stream(config: &Config, subject: &str, replicas: usize) -> Outcome<()> {
    let own = [
        (
            config.subjects != [subject] || config.sources.is_some(),
            format!("set `subjects` to just `{subject}`, with no sources"),
        ),
        (
            !config.metadata.contains_key(ID_KEY),
            format!("add the metadata `{ID_KEY}`, with a value that no other stream has had"),
        ),
    ];
    judge(config, common_rules(config, replicas).into_iter().chain(own).collect())
}

/// Such a stream lacks the group's first entries, unless a snapshot stands for them.
pub(super) fn check_start(config: &Config) -> Outcome<()> {
    let is_late = config.first_sequence.is_some_and(|first| first > 1);
    judge(config, vec![(is_late, "create it without `first_seq`, since a group starts at entry 1".into())])
}

pub(super) fn check_bucket(config: &Config, replicas: usize) -> Outcome<()> {
    judge(config, common_rules(config, replicas))
}
