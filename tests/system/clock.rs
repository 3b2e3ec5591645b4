//! Routers boot with the wrong date. libfaketime steps the date for one process.

use std::fs;
use std::process::Command;

use crate::support::*;

#[test]
fn clock_steps_change_nothing() {
    let home = Home::new();
    let tv = home.host("tv");
    let _relay = home.relay.daemon(short_timers(relay_settings(), "tunnels"));
    let folder = scratch_folder();
    let (offset, config) = (folder.join("offset"), folder.join("amt"));
    fs::write(&config, short_timers(gateway_settings(), "lan").to_string()).unwrap();
    let step = |to: &str| {
        fs::write(folder.join("next"), to).unwrap();
        fs::rename(folder.join("next"), &offset).unwrap();
    };
    let faked = |program: &str| {
        let mut command = Command::new(program);
        command
            .env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketime.so.1")
            .env("FAKETIME_TIMESTAMP_FILE", &offset)
            .envs([("FAKETIME_NO_CACHE", "1"), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")]);
        command
    };
    step("@1999-01-01 00:00:00");
    assert_eq!(tv.spawn(faked("date").arg("+%Y")).expect_success(), "1999\n");
    let mut run = faked(env!("CARGO_BIN_EXE_amtd"));
    run.args(["run", "-c"]).arg(config).arg("--socket").arg(folder.join("control.sock"));
    run.arg("--ubus").arg(folder.join("no-ubus.sock"));
    let _gateway = home.router.spawn(&mut run);
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);

    for offset in ["+10y", "-10y"] {
        step(offset);
        pass_seconds(6);
        assert_all_flawless(&viewers);
    }
}
