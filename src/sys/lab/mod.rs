//! The system calls that only the private networks of `amtd demo` and the tests need.

pub mod namespace;
pub mod schedule;
pub mod socket;

/// Makes a test binary enter the lab before `main`, with `$program` as the path of `amtd`.
///
/// Only a process with one thread can enter a user namespace, and the test harness starts its
/// threads before any test runs.
#[macro_export]
macro_rules! enter_lab_before_main {
    ($program:expr) => {
        // SAFETY: the C runtime calls each entry of this section once, as a C function. This one
        // uses nothing that the Rust runtime sets up.
        #[allow(unsafe_code)]
        #[unsafe(link_section = ".init_array")]
        #[used]
        static ENTER_LAB: extern "C" fn() = {
            extern "C" fn enter() {
                // The first `Node` reports a failure, so that tests which need none still run.
                let _ = $crate::lab::enter($program.into());
            }
            enter
        };
    };
}
