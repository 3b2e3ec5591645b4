//! Waiting for descriptors and a deadline: one system call per wake-up.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::rc::Rc;
use std::time::Instant;

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

/// A level-triggered epoll set. Clones share it. Closing a descriptor takes it out.
#[derive(Clone)]
pub struct Poller(Rc<Epoll>);

/// The descriptors that one wake-up found ready. Any beyond its size wait for the next.
pub struct Ready {
    events: [EpollEvent; 16],
    len: usize,
}

impl Poller {
    pub fn new() -> io::Result<Poller> {
        Ok(Poller(Rc::new(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?)))
    }

    /// Wakes when `fd` is readable or has an error.
    pub fn watch(&self, fd: &impl AsFd) -> io::Result<()> {
        Ok(self.0.add(fd, event(fd, EpollFlags::EPOLLIN))?)
    }

    /// Sets what a watched `fd` wakes for. Errors and hang-ups always do.
    pub fn set_interest(&self, fd: &impl AsFd, readable: bool, writable: bool) -> io::Result<()> {
        let mut flags = EpollFlags::empty();
        flags.set(EpollFlags::EPOLLIN, readable);
        flags.set(EpollFlags::EPOLLOUT, writable);
        Ok(self.0.modify(fd, &mut event(fd, flags))?)
    }

    /// Sleeps until something is ready or `deadline` has passed.
    pub fn wait(&self, deadline: Option<Instant>) -> io::Result<Ready> {
        let timeout = deadline.map_or(EpollTimeout::NONE, |deadline| {
            // Rounded up: waking early would spin until the deadline.
            let left = deadline.saturating_duration_since(Instant::now());
            let millis = left.as_secs() * 1000 + u64::from(left.subsec_nanos().div_ceil(1_000_000));
            EpollTimeout::try_from(millis).unwrap_or(EpollTimeout::MAX)
        });
        let mut events = [EpollEvent::empty(); 16];
        let len = match self.0.wait(&mut events, timeout) {
            Err(Errno::EINTR) => 0,
            result => result?,
        };
        Ok(Ready { events, len })
    }
}

impl Ready {
    pub fn has(&self, fd: &impl AsFd) -> bool {
        self.find(fd).is_some()
    }

    pub fn has_error(&self, fd: &impl AsFd) -> bool {
        self.find(fd).is_some_and(|event| event.events().contains(EpollFlags::EPOLLERR))
    }

    /// How many descriptors are ready.
    pub fn count(&self) -> usize {
        self.len
    }

    fn find(&self, fd: &impl AsFd) -> Option<&EpollEvent> {
        self.events[..self.len].iter().find(|event| event.data() == token(fd))
    }
}

fn token(fd: &impl AsFd) -> u64 {
    fd.as_fd().as_raw_fd() as u64
}

fn event(fd: &impl AsFd, flags: EpollFlags) -> EpollEvent {
    EpollEvent::new(flags, token(fd))
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::net::UnixStream;
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_timer_fires_and_not_early() {
        let deadline = Instant::now() + Duration::from_millis(20);
        let ready = Poller::new().unwrap().wait(Some(deadline)).unwrap();
        assert_eq!(ready.count(), 0);
        assert!(Instant::now() >= deadline);
    }

    #[test]
    fn only_the_readable_end_is_ready() {
        let poller = Poller::new().unwrap();
        let (mut writer, reader) = UnixStream::pair().unwrap();
        poller.watch(&writer).unwrap();
        poller.watch(&reader).unwrap();
        writer.write_all(b"x").unwrap();
        let ready = poller.wait(None).unwrap();
        assert!(ready.has(&reader) && !ready.has(&writer));
    }
}
