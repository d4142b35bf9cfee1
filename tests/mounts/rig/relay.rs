//! A network between two sockets that can be slow, hang and break.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::PATIENCE;

#[derive(Clone, Copy, Default)]
struct Weather {
    hung: bool,
    delay: Duration,
    bytes_a_second: Option<u32>,
}

#[derive(Default)]
struct Shared {
    weather: Mutex<Weather>,
    changed: Condvar,
}

/// Dropping it breaks the link.
pub struct Relay {
    shared: Arc<Shared>,
    ends: [Arc<UnixStream>; 2],
}

impl Relay {
    pub fn between(near: UnixStream, far: UnixStream) -> Self {
        let relay = Self {
            shared: Arc::default(),
            ends: [near, far].map(Arc::new),
        };
        relay.carry(0, 1);
        relay.carry(1, 0);
        relay
    }

    pub fn set_hung(&self, hung: bool) {
        self.shared.weather.lock().hung = hung;
        self.shared.changed.notify_all();
    }

    pub fn slow_down(&self, round_trip: Duration, bytes_a_second: u32) {
        let mut weather = self.shared.weather.lock();
        (weather.delay, weather.bytes_a_second) = (round_trip / 2, Some(bytes_a_second));
    }

    /// One thread stamps packets with their time of arrival and another delivers them, so that
    /// delays overlap.
    fn carry(&self, from: usize, to: usize) {
        let (in_flight, arriving) = mpsc::channel();
        let (source, shared) = (self.ends[from].clone(), self.shared.clone());
        thread::spawn(move || {
            let (mut buffer, mut line_free) = (vec![0; 64 << 10], Instant::now());
            while let Ok(length @ 1..) = (&*source).read(&mut buffer) {
                let weather = *shared.weather.lock();
                let sending = weather
                    .bytes_a_second
                    .map(|rate| Duration::from_secs(length as u64) / rate);
                line_free = line_free.max(Instant::now()) + sending.unwrap_or_default();
                let _ = in_flight.send((line_free + weather.delay, buffer[..length].to_vec()));
            }
        });
        let (sink, shared) = (self.ends[to].clone(), self.shared.clone());
        thread::spawn(move || {
            for (due, packet) in arriving {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                // Only a broken link frees a test that a fault has left stuck in sshfs.
                let hang = shared.changed.wait_while_for(
                    &mut shared.weather.lock(),
                    |now| now.hung,
                    3 * PATIENCE,
                );
                if hang.timed_out() || (&*sink).write_all(&packet).is_err() {
                    break;
                }
            }
            let _ = sink.shutdown(Shutdown::Both);
        });
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        for end in &self.ends {
            let _ = end.shutdown(Shutdown::Both);
        }
        self.set_hung(false);
    }
}
