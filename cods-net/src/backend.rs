//! A transport of either kind, as the node's task sees it.

use cods_core::driver::{Driver, Output};

use crate::network::{Event, Network};

pub(crate) trait Backend: Send + 'static {
    type Incoming: Send;

    /// It must lose nothing if it is dropped unfinished.
    fn next(&mut self) -> impl Future<Output = Self::Incoming> + Send;
    fn deliver(incoming: Self::Incoming, driver: &Driver);
    fn perform(&mut self, output: Output);
    fn stop(self) -> impl Future<Output = ()> + Send;
}

/// Members talk to each other.
pub(crate) struct Direct<N>(pub N);

impl<N: Network> Backend for Direct<N> {
    type Incoming = Event;

    async fn next(&mut self) -> Event {
        match self.0.receive().await {
            Some(event) => event,
            // The node works on alone.
            None => std::future::pending().await,
        }
    }

    fn deliver(event: Event, driver: &Driver) {
        driver.input(event.as_input());
    }

    fn perform(&mut self, output: Output) {
        match output {
            Output::Send(link, frame) => self.0.send(link, frame),
            Output::SendChunk(link, chunk) => {
                chunk.into_frame().into_iter().for_each(|frame| self.0.send(link, frame))
            }
            Output::Close(link, reason) => {
                tracing::warn!(link = link.0, "closing a connection: {reason}");
                self.0.close(link);
            }
            Output::Discover(addresses) => self.0.discover(&addresses),
            _ => {}
        }
    }

    async fn stop(mut self) {
        self.0.stop().await;
    }
}
