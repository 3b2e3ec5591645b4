//! Reads `amtd status --prometheus`. The scenes are those of `status`.

use crate::support::*;

/// By name: the `type`, and the `samples`, each with its labels and, as `=`, its value.
pub fn read(daemon: &Daemon) -> Value {
    let mut metrics = json!({});
    for line in daemon.command(&["status", "--prometheus"]).expect_success().lines() {
        if let Some((name, kind)) = line.strip_prefix("# TYPE ").and_then(|l| l.split_once(' ')) {
            metrics[name] = json!({ "type": kind, "samples": [] });
        } else if !line.starts_with('#') {
            let (series, value) = line.rsplit_once(' ').unwrap();
            let (name, labels) = series.split_once('{').unwrap_or((series, ""));
            let mut sample = json!({});
            for label in labels.trim_end_matches('}').split_terminator(',') {
                let (label, quoted) = label.split_once('=').unwrap();
                sample[label] = serde_json::from_str(quoted).unwrap();
            }
            sample["="] = serde_json::from_str(value).unwrap();
            metrics[name]["samples"].as_array_mut().expect("a TYPE line first").push(sample);
        }
    }
    metrics
}
