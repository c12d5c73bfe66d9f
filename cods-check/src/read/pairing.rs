//! Pairs invocations with completions to make a history.

use foldhash::HashMap;

use super::decode::Decode;
use super::error::ReadError;
use super::event::{Event, EventType};
use crate::{CallId, History, HistoryError, Value};

impl<S: Decode> History<S> {
    /// Builds a history from events in real-time order. A completion with no invocation before it
    /// happened at that instant.
    ///
    /// # Errors
    ///
    /// At the first event that `spec` cannot decode, or that does not fit the calls of its process.
    pub fn from_events(spec: S, events: &[Event]) -> Result<Self, ReadError> {
        let mut history = Self::new(spec);
        let mut open = HashMap::default();
        for event in events {
            let invocation = open.remove(&event.process);
            let call = history.add(event, invocation).map_err(|e| ReadError::at(event.line, e))?;
            if event.event_type == EventType::Invoke {
                open.insert(&event.process, (call, event));
            }
        }
        Ok(history)
    }

    fn add(
        &mut self,
        event: &Event,
        invocation: Option<(CallId, &Event)>,
    ) -> Result<CallId, Box<dyn std::error::Error + Send + Sync>> {
        let call = match invocation {
            None => self.invoke(&event.process, self.spec().decode_op(event)?)?,
            Some((call, invocation)) => continues(event, invocation).map(|()| call)?,
        };
        self.set_line(call, event.line);
        if event.is_final {
            self.mark_final(call)?;
        }
        match event.event_type {
            EventType::Invoke => {}
            EventType::Fail => self.fail(call)?,
            EventType::Info => self.info(call)?,
            EventType::Ok => {
                let output = self.spec().decode_output(&self.calls()[call.index()].op, event)?;
                self.ok(call, output)?;
            }
        }
        // A history would make it final, which the file does not say.
        let marked = event.is_final || invocation.is_some_and(|(_, first)| first.is_final);
        if event.event_type == EventType::Ok && self.calls()[call.index()].is_final && !marked {
            return Err(HistoryError::AfterFinal { process: event.process.clone() }.into());
        }
        Ok(call)
    }
}

/// Checks that `event` can complete the call that `invocation` opened.
fn continues(event: &Event, invocation: &Event) -> Result<(), String> {
    let (process, line) = (&event.process, invocation.line);
    if event.event_type == EventType::Invoke {
        return Err(format!("process {process} has two open calls: this one and that of line {line}"));
    }
    let (invoked, completed) = if event.f != invocation.f {
        (Value::from(&*invocation.f).brief(), Value::from(&*event.f).brief())
    } else if event.key != invocation.key && event.key != Value::Null {
        (format!("key {}", invocation.key.brief()), format!("key {}", event.key.brief()))
    } else {
        return Ok(());
    };
    Err(format!("process {process} invoked {invoked} on line {line}, but completes {completed}"))
}
