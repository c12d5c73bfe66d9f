//! A TCP proxy that cuts connections, is slow, or goes silent.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

pub struct Proxy {
    pub address: String,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    streams: Mutex<Vec<TcpStream>>,
    is_silent: AtomicBool,
    /// Bytes a second in each direction, or zero for no limit.
    rate: AtomicU64,
    bytes: AtomicU64,
}

impl Shared {
    fn forward(&self, mut from: TcpStream, mut to: TcpStream) {
        let mut buffer = [0; 8192];
        loop {
            let count = from.read(&mut buffer).unwrap_or(0);
            self.bytes.fetch_add(count as u64, SeqCst);
            thread::sleep(Duration::from_micros(
                (count as u64 * 1_000_000).checked_div(self.rate.load(SeqCst)).unwrap_or(0),
            ));
            while self.is_silent.load(SeqCst) {
                thread::sleep(Duration::from_millis(10));
            }
            if count == 0 || to.write_all(&buffer[..count]).is_err() {
                _ = to.shutdown(Shutdown::Both);
                return;
            }
        }
    }
}

impl Proxy {
    pub fn to(target: String) -> Self {
        let (listener, shared) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<Shared>::default());
        let proxy = Self { address: listener.local_addr().unwrap().to_string(), shared: shared.clone() };
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(&target) else { continue };
                for (from, to) in [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)] {
                    _ = to.set_nodelay(true);
                    shared.streams.lock().unwrap().push(from.try_clone().unwrap());
                    let shared = shared.clone();
                    thread::spawn(move || shared.forward(from, to));
                }
            }
        });
        proxy
    }

    pub fn cut(&self) {
        self.shared.streams.lock().unwrap().drain(..).for_each(|stream| _ = stream.shutdown(Shutdown::Both));
    }

    pub fn set_rate(&self, bytes_a_second: u64) {
        self.shared.rate.store(bytes_a_second, SeqCst);
    }

    /// What it has passed on.
    pub fn bytes(&self) -> u64 {
        self.shared.bytes.load(SeqCst)
    }

    /// While it is silent it passes on nothing, not even the end of a connection.
    pub fn set_silent(&self, is_silent: bool) {
        self.shared.is_silent.store(is_silent, SeqCst);
    }
}
