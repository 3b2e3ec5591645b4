//! Ties each test to its code, and fails one that does not go from that code to a picture.

use crate::support::*;

/// Reasons and warnings are separate name spaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    Reason(&'static str),
    Warning(&'static str),
}

/// Declares a file's tests, and lists their codes in its `TESTED`.
///
/// `code` runs the file's function of that name. `code { one, other }` runs those functions, each as
/// a test of its own, for a code that has several causes or remedies.
macro_rules! advice {
    ($(mod $module:ident: $kind:ident {
        $($code:ident $({ $($(#[$meta:meta])* $case:ident),+ $(,)? })?,)+
    })+) => {
        pub const TESTED: &[$crate::harness::Code] =
            &[$($($crate::harness::Code::$kind(stringify!($code)),)+)+];

        $(mod $module {
            $($crate::harness::advice!(@test $kind $code $({ $($(#[$meta])* $case),+ })?);)+
        })+
    };
    (@test $kind:ident $code:ident) => {
        #[test]
        fn $code() {
            $crate::harness::run($crate::harness::Code::$kind(stringify!($code)), super::$code);
        }
    };
    (@test $kind:ident $code:ident { $($(#[$meta:meta])* $case:ident),+ }) => {
        mod $code {
            $(#[test]
            $(#[$meta])*
            fn $case() {
                let code = $crate::harness::Code::$kind(stringify!($code));
                $crate::harness::run(code, super::super::$case);
            })+
        }
    };
}

pub(crate) use advice;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Begun,
    Advised,
    Played,
}

/// What a test is given. Each `expect` must be followed by a `plays`.
pub struct Advice {
    code: Code,
    stage: Stage,
}

pub fn run(code: Code, test: fn(&mut Advice)) {
    let mut advice = Advice { code, stage: Stage::Begun };
    test(&mut advice);
    assert!(advice.stage != Stage::Begun, "the test never saw {code:?}");
    assert!(advice.stage == Stage::Played, "the test saw nothing play after {code:?}");
}

impl Advice {
    /// Waits until status shows the code, and returns its sentence, whose whole remedy is `remedy`.
    #[track_caller]
    pub fn expect(&mut self, daemon: &Daemon, remedy: &str) -> String {
        let code = self.code;
        let status =
            daemon.wait_for_status(&format!("{code:?}"), |status| sentence(status, code).is_some());
        let sentence = sentence(&status, code).unwrap();
        let cause = sentence.trim_end_matches('.').strip_suffix(remedy);
        self.note(cause.is_some_and(|cause| cause.ends_with("; ")), sentence, remedy);
        sentence.into()
    }

    /// Probes until the report has the code, and returns the report.
    #[track_caller]
    pub fn expect_from_probe(&mut self, node: &Node, arguments: &[&str], remedy: &str) -> Value {
        let Code::Reason(code) = self.code else { panic!("a probe gives no warnings") };
        let mut report = Value::Null;
        let is_shown = holds_within(PATIENCE, || {
            let mut probe = node.amtd(&[&["probe", "--json"], arguments].concat());
            probe.wait();
            report = serde_json::from_slice(&probe.stdout()).expect("a report");
            report["reason_code"] == code
        });
        assert!(is_shown, "timed out waiting for a probe to say {code}: {report:#}");
        let given = report["remedy"].as_str().unwrap_or_default();
        self.note(given.eq_ignore_ascii_case(&format!("{remedy}.")), given, remedy);
        report
    }

    /// Waits for the picture.
    #[track_caller]
    pub fn plays(&mut self, viewer: &Viewer) {
        self.conclude();
        viewer.assert_plays();
    }

    /// Waits for the picture from the router's HTTP server.
    #[track_caller]
    pub fn plays_over_http(&mut self, node: &Node, server: &str, channel: Channel) {
        self.conclude();
        wait_until("the server to listen", || http::connect(node, server).is_ok());
        http::get(node, server, &http::path_of(channel)).play().assert_plays();
    }

    /// Waits until `amtd get` with these arguments writes the default [`Stream`].
    #[track_caller]
    pub fn plays_with_get(&mut self, node: &Node, arguments: &[&str]) {
        self.conclude();
        let (get, size) = (node.amtd(&[&["get"], arguments].concat()), Stream::default().size);
        wait_until("get to write the stream", || {
            get.stdout().chunks_exact(size).filter_map(Source::number_of).count() >= 20
        });
    }

    #[track_caller]
    fn note(&mut self, is_same: bool, given: &str, followed: &str) {
        assert!(self.stage != Stage::Advised, "nothing has played since the last advice");
        assert!(is_same, "the test follows {followed:?}, but the advice is now {given:?}");
        self.stage = Stage::Advised;
    }

    #[track_caller]
    fn conclude(&mut self) {
        assert!(self.stage != Stage::Begun, "{:?} has not been seen yet", self.code);
        self.stage = Stage::Played;
    }
}

fn sentence(status: &Value, code: Code) -> Option<&str> {
    match code {
        Code::Warning(code) => warning(status, code),
        Code::Reason(code) => ["channels", "upstreams", "downstreams"]
            .into_iter()
            .flat_map(|list| status[list].as_array().into_iter().flatten())
            .find(|found| found["reason_code"] == code)?["reason"]
            .as_str(),
    }
}
