//! `amtd status` on a real terminal.

use std::fs::File;
use std::io::Read;
use std::process::{Child, Command};

use rustix::pty::{self, OpenptFlags};
use rustix::termios::{Winsize, tcsetwinsize};

use crate::support::*;

const SSDP: &str = "239.255.255.250";
const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";

struct Terminal {
    screen: File,
    status: Child,
}

impl Terminal {
    fn run(daemon: &Daemon, flags: &[&str], columns: u16, rows: u16) -> Terminal {
        let mode = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let screen = File::from(pty::openpt(mode).unwrap());
        pty::unlockpt(&screen).unwrap();
        resize(&screen, columns, rows);
        let mut command = Command::new(env!("CARGO_BIN_EXE_amtd"));
        command.args(["status", "--socket", &daemon.socket()]).args(flags);
        let status =
            command.stdout(pty::ioctl_tiocgptpeer(&screen, mode).unwrap()).spawn().unwrap();
        Terminal { screen, status }
    }

    /// Up to the next clearing of the screen, or the end.
    fn read(&mut self) -> String {
        let (mut shown, mut byte) = (Vec::new(), [0]);
        while !shown.ends_with(CLEAR_SCREEN.as_bytes()) && self.screen.read_exact(&mut byte).is_ok()
        {
            shown.extend(byte);
        }
        String::from_utf8(shown).unwrap().replace(CLEAR_SCREEN, "").replace('\r', "")
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.status.kill().unwrap();
        self.status.wait().unwrap();
    }
}

fn resize(screen: &File, ws_col: u16, ws_row: u16) {
    tcsetwinsize(screen, Winsize { ws_row, ws_col, ws_xpixel: 0, ws_ypixel: 0 }).unwrap();
}

#[track_caller]
fn assert_fits(shown: &str, columns: usize) {
    assert!(shown.lines().all(|line| line.chars().count() <= columns), "{shown}");
}

#[test]
fn row_48_status_fits_the_terminal_and_folds_away_what_is_kept_at_home() {
    let home = Home::new();
    let tv = home.host("tv");
    home.router.set_snooping("br-lan", false);
    let (_relay, gateway) = home.start(gateway_settings());
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let _viewers = ssm_channels().map(|channel| tv.watch(channel));
    let _ssdp = tv.watch_any(Channel::new(SOURCE_V4, SSDP));
    gateway.wait_for_channel(SSDP, "refused");
    for channel in ssm_channels() {
        gateway.wait_for_channel(channel.group, "playing");
    }
    let status = gateway.wait_for("/warnings/0/code", "no_snooping");
    let warning = status["warnings"][0]["message"].as_str().unwrap();

    // The last is a serial console, which does not know its size.
    for (columns, room) in [(40, 40), (80, 80), (132, 132), (0, 80)] {
        let shown = Terminal::run(&gateway, &[], columns, 0).read();
        assert_fits(&shown, room);
        let words = shown.split_whitespace().collect::<Vec<_>>().join(" ");
        for text in [warning, SOURCE_V6, "[ff3e::8000:1]:5004", "203.0.113.20 (lan)", SSDP] {
            assert!(words.contains(text), "no {text} in:\n{shown}");
        }
        assert!(words.contains("Kept at home") && !words.contains("refused"), "{shown}");
    }
    let piped = gateway.command(&["status"]).expect_success();
    assert!(
        piped.contains(warning) && piped.contains(&format!("{SSDP} for 203.0.113.20")),
        "{piped}"
    );

    let mut watch = Terminal::run(&gateway, &["--watch"], 80, 12);
    assert_eq!(watch.read(), "");
    let shown = watch.read();
    assert_fits(&shown, 80);
    assert!(shown.contains("Warning: Bridge") && shown.ends_with("without --watch)"), "{shown}");
    assert_eq!(shown.split('\n').count(), 12, "{shown}");
    resize(&watch.screen, 50, 200);
    let shown =
        wait_for("the new size", || Some(watch.read()).filter(|shown| shown.contains(SSDP)));
    assert!(shown.contains("Warning: Bridge"), "{shown}");
    assert_fits(&watch.read(), 50);
}
