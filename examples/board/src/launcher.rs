//! Running the three processes, and starting again one that has died.

use std::io;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crate::{NODES, Options};

const RESTART_AFTER: Duration = Duration::from_secs(5);
/// A process that ends sooner than this cannot start at all.
const START_TIME: Duration = Duration::from_secs(1);

/// It ends when its input does, and so when this process does.
fn start(options: &Options, index: u16) -> io::Result<(Child, Instant)> {
    let mut command = Command::new(std::env::current_exe()?);
    command
        .args(["--node", &index.to_string(), "--port", &options.port.to_string(), "--data"])
        .arg(&options.data);
    let child = command.stdin(Stdio::piped()).spawn()?;
    println!("n{index}: http://127.0.0.1:{} (process {})", options.port + index, child.id());
    Ok((child, Instant::now()))
}

pub fn run(options: &Options) -> io::Result<()> {
    println!("data and mail are in {}", options.data.display());
    let mut children = (0..NODES).map(|index| start(options, index)).collect::<io::Result<Vec<_>>>()?;
    loop {
        std::thread::sleep(Duration::from_millis(100));
        for (index, (child, started)) in (0..).zip(&mut children) {
            match child.try_wait()? {
                Some(status) if status.code().is_some() && started.elapsed() < START_TIME => {
                    return Err(io::Error::other(format!("n{index} cannot start")));
                }
                Some(status) => {
                    println!("n{index} has ended ({status}), and starts again in {RESTART_AFTER:?}");
                    std::thread::sleep(RESTART_AFTER);
                    (*child, *started) = start(options, index)?;
                }
                None => {}
            }
        }
    }
}
