//! Waiting for descriptors and a deadline: one system call per wake-up.

use std::cell::Cell;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::rc::Rc;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use crate::time::Instant;

const READY: usize = 8;

/// A level-triggered epoll set. Clones share it. Closing a descriptor takes it out.
#[derive(Clone)]
pub struct Poller(Rc<Set>);

struct Set {
    epoll: Epoll,
    /// A time-out of the wait itself would have the kernel start and cancel a timer for each packet.
    timer: TimerFd,
    deadline: Cell<Option<Instant>>,
}

/// The descriptors that one wake-up found ready. Any beyond its size wait for the next.
pub struct Ready {
    events: [EpollEvent; READY],
    len: usize,
}

/// One descriptor that is ready.
#[derive(Clone, Copy)]
pub struct Event(EpollEvent);

impl Poller {
    pub fn new() -> io::Result<Poller> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        let poller = Poller(Rc::new(Set { epoll, timer, deadline: Cell::new(None) }));
        poller.watch(&poller.0.timer)?;
        Ok(poller)
    }

    /// Wakes when `fd` is readable or has an error.
    pub fn watch(&self, fd: &impl AsFd) -> io::Result<()> {
        Ok(self.0.epoll.add(fd, event(fd, EpollFlags::EPOLLIN))?)
    }

    /// Sets what a watched `fd` wakes for. Errors and hang-ups always do.
    pub fn set_interest(&self, fd: &impl AsFd, readable: bool, writable: bool) -> io::Result<()> {
        let mut flags = EpollFlags::empty();
        flags.set(EpollFlags::EPOLLIN, readable);
        flags.set(EpollFlags::EPOLLOUT, writable);
        Ok(self.0.epoll.modify(fd, &mut event(fd, flags))?)
    }

    /// Sleeps until something is ready or `deadline` has passed.
    pub fn wait(&self, deadline: Option<Instant>) -> io::Result<Ready> {
        // Once it has fired, the timer stays ready until it is set again.
        if self.0.deadline.replace(deadline) != deadline {
            match deadline {
                Some(at) => {
                    // A time of zero would stop the timer.
                    let left = (at - Instant::now()).max(Duration::from_nanos(1));
                    self.0
                        .timer
                        .set(Expiration::OneShot(left.into()), TimerSetTimeFlags::empty())?;
                }
                None => self.0.timer.unset()?,
            }
        }
        self.take_ready(EpollTimeout::NONE)
    }

    /// What is ready now.
    pub fn poll(&self) -> io::Result<Ready> {
        self.take_ready(EpollTimeout::ZERO)
    }

    fn take_ready(&self, timeout: EpollTimeout) -> io::Result<Ready> {
        let mut events = [EpollEvent::empty(); READY];
        let len = match self.0.epoll.wait(&mut events, timeout) {
            Err(Errno::EINTR) => 0,
            result => result?,
        };
        let mut ready = Ready { events, len };
        let timer = ready.events().position(|event| event.is_for(&self.0.timer));
        if let Some(index) = timer {
            ready.len -= 1;
            ready.events.swap(index, ready.len);
        }
        Ok(ready)
    }
}

/// It is readable while any of its descriptors is ready.
impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.epoll.0.as_fd()
    }
}

impl Ready {
    pub fn has(&self, fd: &impl AsFd) -> bool {
        self.events().any(|event| event.is_for(fd))
    }

    pub fn events(&self) -> impl Iterator<Item = Event> {
        self.events[..self.len].iter().copied().map(Event)
    }
}

impl Event {
    pub fn is_for(self, fd: &impl AsFd) -> bool {
        self.0.data() == token(fd)
    }

    /// The one of `fds` that it is for.
    pub fn among<T: AsFd>(self, fds: &[T]) -> Option<&T> {
        fds.iter().find(|fd| self.is_for(fd))
    }

    pub fn is_error(self) -> bool {
        self.0.events().contains(EpollFlags::EPOLLERR)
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

    use super::*;

    #[test]
    fn a_timer_fires_and_not_early() {
        let deadline = Instant::now() + Duration::from_millis(20);
        let poller = Poller::new().unwrap();
        // A deadline that has passed ends every wait.
        for _ in 0..2 {
            assert_eq!(poller.wait(Some(deadline)).unwrap().events().count(), 0);
            assert!(Instant::now() >= deadline);
        }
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
