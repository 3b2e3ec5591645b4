//! A background loop that ends with its owner.

use std::io::{ErrorKind, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use socket2::Socket;

/// Bounds the traffic of a test that hangs.
const LONGEST_LIFE: Duration = Duration::from_secs(600);

/// A thread that repeats one step, and stops when this is dropped.
pub struct Worker {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Worker {
    /// The longest that one step should block, as dropping the worker waits for it.
    pub const STEP: Duration = Duration::from_millis(50);

    /// Calls `step` again and again on a thread of its own.
    pub fn repeat(mut step: impl FnMut() + Send + 'static) -> Worker {
        let stop = Arc::new(AtomicBool::new(false));
        let (stopped, end) = (stop.clone(), Instant::now() + LONGEST_LIFE);
        let thread = thread::spawn(move || {
            while !stopped.load(Ordering::Relaxed) && Instant::now() < end {
                step();
            }
        });
        Worker { stop, thread: Some(thread) }
    }

    /// Hands every packet that `socket` receives to `each`.
    pub fn read(socket: Socket, mut each: impl FnMut(&[u8]) + Send + 'static) -> Worker {
        prepare_to_receive(&socket);
        let mut buffer = vec![0; 1 << 17];
        Worker::repeat(move || match (&socket).read(&mut buffer) {
            Ok(len) => each(&buffer[..len]),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            // The device is down or gone.
            Err(_) => thread::sleep(Worker::STEP),
        })
    }
}

/// Gives `socket` a time-out that suits a step, and room for what arrives while we are not run.
pub(super) fn prepare_to_receive(socket: &Socket) {
    socket.set_read_timeout(Some(Worker::STEP)).expect("set a time-out");
    socket.set_recv_buffer_size(4 << 20).expect("size a receive buffer");
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let outcome = self.thread.take().map(JoinHandle::join);
        assert!(thread::panicking() || matches!(outcome, Some(Ok(()))), "a worker panicked");
    }
}
