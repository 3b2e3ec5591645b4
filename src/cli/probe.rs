//! `amtd probe`.

use std::io;

use lexopt::Parser;
use smol::Async;
use smol::future::{FutureExt, block_on};

use super::tuning::{Tuning, cannot_receive, endings};
use super::{Command, Error, print};
use crate::engine::probe::{self, DEFAULT_TIMEOUT};
use crate::services::request::Failure;
use crate::status::probe::Report;
use crate::status::table::{bitrate, milliseconds};
use crate::status::to_json;

pub(super) const COMMAND: Command = Command {
    name: "probe",
    summary: "Try each step toward a channel, and say which fails",
    help: "\
Usage: amtd probe amt://SOURCE@GROUP:PORT [OPTIONS]

      --relay ADDR       A relay's address or name; repeatable, best first
                         [default: dns-sd, anycast, driad]
      --nameserver ADDR  A DNS server; repeatable [default: the system's]
      --timeout SECS     How long to wait for the first packet [default: 12]
      --json             Print the report as JSON

It needs no daemon and no root. The exit status is 0 if the channel plays, and 1 if not.
",
    run,
};

const HEAVY_LOSS_ONE_IN: u64 = 5;
const HEAVY_LOSS: &str = "\
That is too much loss for a picture. The link may be too slow, or the sender's
packets too big for the tunnel; with ffmpeg, send with pkt_size=1316.";

fn run(parser: &mut Parser) -> Result<(), Error> {
    let Tuning { plan, timeout, json, .. } = Tuning::parse(parser, true)?;
    let endings = endings().and_then(Async::new).map_err(cannot_receive)?;
    let interruption = async {
        endings.readable().await?;
        Err(io::Error::new(io::ErrorKind::Interrupted, "it was interrupted"))
    };
    let probe = probe::run(&plan, timeout.unwrap_or(DEFAULT_TIMEOUT));
    let report = block_on(interruption.or(probe)).map_err(cannot_receive)?;
    let printed = print(&if json { to_json(&report) + "\n" } else { render(&report) });
    // The report has said why.
    if report.ok { printed } else { Err(Failure::Failed(String::new()).into()) }
}

fn render(report: &Report) -> String {
    let mut text = format!("{}\n", report.channel);
    for step in &report.steps {
        let (verdict, name) =
            (if step.ok { "ok" } else { "FAILED" }, step.step.name().replace('_', " "));
        text += &format!("{verdict:7}{name:13}{:>8}  {}\n", milliseconds(step.ms), step.detail);
    }
    if let Some(reason) = &report.reason {
        return format!("{text}\n{}\n{}\n", reason.cause(), reason.remedy());
    }
    let loss = match report.lost {
        Some(lost) => format!("{lost} lost"),
        None => "no numbering to show loss".into(),
    };
    let rate = bitrate(report.bitrate.unwrap_or(0));
    let figures = format!("at {rate}: {} packets, {loss}", report.packets);
    if report.lost.is_some_and(|lost| lost > report.packets / HEAVY_LOSS_ONE_IN) {
        return format!("{text}\nThe channel arrives {figures}.\n{HEAVY_LOSS}\n");
    }
    format!("{text}\nThe channel plays {figures}.\n")
}
