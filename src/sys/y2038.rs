//! Refuses a build in which smol's timers would not work.
//!
//! smol sets its timer through rustix. Where rustix calls the C library, it assumes a 64-bit
//! `time_t` unless it is compiled with `--cfg fix_y2038`. A C library that expects 32 bits then
//! takes the structure's padding for the delay, so the timer fires at random or never.

// These are the targets that need the option and on which rustix's build script does not set it.
#[cfg(all(
    not(any(fix_y2038, doc)),
    any(
        all(any(target_arch = "mips", target_arch = "powerpc"), not(target_env = "gnu")),
        all(target_arch = "arm", rustix_use_libc, not(target_env = "gnu")),
        target_arch = "mips32r6",
        target_arch = "m68k",
        target_arch = "csky",
    )
))]
compile_error!(
    "timers do not work on this target without `--cfg fix_y2038`: add that to RUSTFLAGS, which \
     overrides .cargo/config.toml"
);

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::thread;
    use std::time::{Duration, Instant};

    /// Over a second, since padding that is taken for nanoseconds can only ask for less.
    const DELAY: Duration = Duration::from_millis(1100);

    /// Sleeps on another thread, so that a timer that never fires fails the test and cannot hang it.
    fn assert_sleeps_for_the_delay(sleep: fn()) {
        let (sender, receiver) = mpsc::channel();
        thread::spawn(move || {
            let started = Instant::now();
            sleep();
            sender.send(started.elapsed())
        });
        let slept = receiver.recv_timeout(Duration::from_secs(30)).expect("the timer never fired");
        assert!(slept >= DELAY, "the timer fired after only {slept:?}");
    }

    #[test]
    fn a_smol_timer_fires_and_not_early() {
        assert_sleeps_for_the_delay(|| {
            smol::block_on(smol::Timer::after(DELAY));
        });
    }

    /// smol goes back to sleep when it is woken early, so the test above can pass by luck.
    #[test]
    fn the_timer_beneath_smol_fires_and_not_early() {
        assert_sleeps_for_the_delay(|| {
            let poller = polling::Poller::new().unwrap();
            poller.wait(&mut polling::Events::new(), Some(DELAY)).unwrap();
        });
    }
}
