//! `amtd import`, and `amtd playlist` on what it prints. Nothing here touches a network.

use std::io::Write;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

const PLAYLISTS: [&str; 5] = [
    "playlist-attributes.m3u",
    "playlist-names.txt",
    "playlist-no-source.m3u",
    "playlist-udpxy.m3u",
    "playlist-vlc.xspf",
];

fn sample(name: &str) -> String {
    let path = format!("{}/tests/data/imports/{name}", env!("CARGO_MANIFEST_DIR"));
    std::fs::read_to_string(path).unwrap()
}

#[derive(Debug, PartialEq)]
struct Outcome {
    status: i32,
    out: String,
    err: String,
}

fn amtd(arguments: &str, input: impl AsRef<[u8]>) -> Outcome {
    let mut command = Command::new(env!("CARGO_BIN_EXE_amtd"));
    command.args(arguments.split(' ')).stdin(Stdio::piped());
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let (mut stdin, input) = (child.stdin.take().unwrap(), input.as_ref());
    let output = thread::scope(|scope| {
        // It stops reading a file that is too large.
        scope.spawn(move || stdin.write_all(input));
        child.wait_with_output().unwrap()
    });
    let [out, err] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    Outcome { status: output.status.code().expect("ended by a signal"), out, err }
}

/// An import that has succeeded, and that `amtd check` has accepted.
struct Import {
    sections: String,
    settings: Value,
    /// Each as `LINE: REASON`.
    left_out: Vec<String>,
}

#[track_caller]
fn import(file: impl AsRef<[u8]>) -> Import {
    let Outcome { status, out: sections, err } = amtd("import -", file);
    assert_eq!(status, 0, "{err}");
    let check = amtd("check --json -c /dev/stdin", &sections);
    assert!(check.status == 0 && !check.err.contains("It is ignored"), "{}", check.err);
    let left_out = err.lines().map(|line| line.replace("amtd: standard input:", "")).collect();
    Import { sections, settings: serde_json::from_str(&check.out).unwrap(), left_out }
}

impl Import {
    /// These options of each section of a kind.
    fn options(&self, kind: &str, options: &[&str]) -> Value {
        let sections = self.settings[kind].as_array().unwrap().iter();
        let pick = |section: &Value| options.iter().map(|&name| section[name].clone()).collect();
        sections.map(pick).collect::<Vec<Value>>().into()
    }

    fn names(&self) -> Vec<&str> {
        let channels = self.settings["channels"].as_array().unwrap().iter();
        channels.map(|channel| channel["name"].as_str().unwrap()).collect()
    }

    fn export(&self, flags: &str) -> String {
        amtd(&format!("playlist -c /dev/stdin{flags}"), &self.sections).out
    }

    #[track_caller]
    fn assert_left_out(&self, expected: &[(usize, &str)]) {
        let matches = |(found, (line, text)): (&String, &(usize, &str))| {
            found.starts_with(&format!("{line}: ")) && found.contains(text)
        };
        let is_expected = self.left_out.len() == expected.len()
            && self.left_out.iter().zip(expected).all(matches);
        assert!(is_expected, "{:#?}", self.left_out);
    }
}

#[test]
fn row_50_each_playlist_gives_both_channels_and_exports_them() {
    let both = json!([["News", "233.252.0.1", 5000], ["Sport, live", "232.1.1.2", 1234]]);
    for name in PLAYLISTS {
        let imported = import(sample(name));
        assert_eq!(imported.options("channels", &["name", "group", "port"]), both, "{name}");
        assert_eq!(import(imported.export("")).sections, imported.sections, "{name}");
    }
}

#[test]
fn row_45_rtp_guide_ids_logos_groups_and_relays_survive_import_and_export() {
    let imported = import(sample("playlist-attributes.m3u"));
    imported.assert_left_out(&[(3, "'fcc=192.0.2.9:8027' is left out")]);
    let playlist = |news, sport| {
        format!(
            "#EXTM3U x-tvg-url=\"http://guide.example/epg.xml\"\n\
             #EXTINF:-1 tvg-id=\"news.example\" tvg-logo=\"http://guide.example/a,b.png\" \
             group-title=\"Information\",News\n{news}\n\
             #EXTINF:-1 tvg-id=\"sport.example\",Sport, live\n\
             #EXTVLCOPT:amt-relay=relay.example.net\n{sport}\n"
        )
    };
    let sport = "udp://198.51.100.10@232.1.1.2:1234?sources=198.51.100.10&";
    assert_eq!(imported.export(""), playlist("rtp://@233.252.0.1:5000", sport));
    let http = imported.export(" --http http://tv:4022/");
    let sport = "http://tv:4022/udp/198.51.100.10@232.1.1.2:1234";
    assert_eq!(http, playlist("http://tv:4022/rtp/233.252.0.1:5000", sport));
    assert_eq!(import(http).sections, imported.sections);
}

#[test]
fn a_channel_s_own_guide_stays_apart_from_the_playlist_s() {
    let entry = "#EXTINF:-1 tvg-url=\"own\",News\nudp://@233.252.0.1:1\n";
    let exported = import(format!("#EXTM3U tvg-url=\"all\"\n{entry}")).export("");
    assert_eq!(exported, format!("#EXTM3U x-tvg-url=\"all\"\n{entry}"));
}

#[test]
fn encodings_and_line_ends_change_nothing() {
    for name in PLAYLISTS.iter().chain(&["igmpproxy.conf", "igmpproxy.uci", "omcproxy.uci"]) {
        let text = sample(name).replace("News", "Télé 📺");
        let expected = amtd("import -", &text);
        assert_eq!(expected.status, 0);
        let marked = format!("\u{feff}{text}");
        let mut variants: Vec<Vec<u8>> = vec![
            marked.clone().into(),
            text.trim_end().into(),
            format!("{text}\x1a").into(),
            marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        ];
        variants.extend(["\r\n", "\r", "\r\r\n", " \n"].map(|end| text.replace('\n', end).into()));
        for text in [&text, &marked] {
            variants.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
            variants.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        }
        for (index, variant) in variants.iter().enumerate() {
            assert_eq!(amtd("import -", variant), expected, "{name}, variant {index}");
        }
    }
}

#[test]
fn a_code_page_is_read_only_where_it_is_declared_or_does_not_matter() {
    let xspf = b"<?xml version='1.0' encoding='ISO-8859-1'?><playlist><track>\
        <title>T\xe9l\xe9</title><location>udp://@233.252.0.1:1</location></track></playlist>";
    assert_eq!(import(xspf).names(), ["Télé"]);
    assert_eq!(import(b"# f\xfcr alle\nNews,udp://@233.252.0.1:1\n").names(), ["News"]);
    import([b"# f\xfcr alle\n", sample("igmpproxy.uci").as_bytes()].concat());
}

#[test]
fn a_file_that_cannot_be_imported_gets_its_cause_and_prints_nothing() {
    let files: &[(&[u8], &str)] = &[
        (b"", "is empty"),
        (b"#EXTM3U\n#EXTINF:-1,\xcf\xe5\xf0\nudp://@233.252.0.1:1\n", "line 2 is not UTF-8"),
        (b"\x1f\x8b\x08\x01", "not a text file"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (b"Dear customer,\nyour playlist follows.\n", "not recognised"),
        (b"<!DOCTYPE html>\n<html><body>404", "a web page"),
        (b"<?xml version='1.0'?><tv></tv>", "not XSPF"),
        (b"<playlist>\n<track><location>udp://@233.252.0.1:1</loc", "breaks off after line 2"),
        (b"[playlist]\nFile1=udp://@233.252.0.1:1\n", "PLS"),
        (b"[{\"url\": \"udp://@233.252.0.1:1\"}]", "JSON"),
        (b"#EXTM3U\n#EXT-X-TARGETDURATION:6\n#EXTINF:6,\n1.ts\n", "HLS"),
        (b"#EXTM3U\n#EXTINF:-1,Web\nhttp://tv.example/1.ts\n", ":3: 'Web' is left out"),
        (b"config channel\n", "amtd's own"),
        (b"config interface lan\n", "another program's"),
        (b"config proxy\n\toption uplink 'wan\n", "line 2: a quote"),
        (&vec![b'#'; (8 << 20) + 1], "larger than 8 MiB"),
    ];
    for (file, cause) in files {
        let Outcome { status, out, err } = amtd("import -", file);
        assert!(status == 2 && out.is_empty() && err.contains(cause), "{cause}: {status} {err}");
    }
    assert!(amtd("import /dev/zero", "").err.contains("larger than 8 MiB"));
    assert!(amtd("import /absent", "").err.contains("/absent: cannot read"));
}

#[test]
fn m3u_is_read_as_programs_write_it_and_the_rest_is_listed() {
    let imported = import(
        "#EXTM3U url-tvg=http://guide.example/ refresh=\"60\"
#EXTINF:-1,tvg-id=\"a\" group-title='Kids, small',One
#EXTVLCOPT:network-caching=1000
#KODIPROP:inputstream=x
udp://@233.252.0.1:1|User-Agent=x
#EXTGRP:Films
# a comment
#extinf:0 tvg-name=\"Two\" tvg-id=\"\" tvg-name=\"Deux\" radio,

#EXTIMG:http://guide.example/2.png
udp://@233.252.0.2:1$HD
#EXTINF:-1,Lost
#EXTINF:-1 tvg-id=\"open,Three
#EXTVLCOPT:amt-relay=232.1.1.1
udp://@233.252.0.3:1
#EXTINF:-1,Again
rtp://233.252.0.1:1
#EXTINF:-1,SSDP
udp://@239.255.255.250:1900
\u{feff}#EXTM3U
#EXTGRP:
udp://@233.252.0.4:1",
    );
    let logo = "tvg-logo=http://guide.example/2.png";
    let expected = json!([
        ["One", ["tvg-id=a", "group-title=Kids, small", "url-tvg=http://guide.example/"]],
        ["Two", ["tvg-name=Two", logo, "group-title=Films"]],
        ["Three", ["tvg-id=open", "group-title=Films"]],
        ["233.252.0.4:1", []],
    ]);
    assert_eq!(imported.options("channels", &["name", "attribute"]), expected);
    imported.assert_left_out(&[
        (1, "'refresh'"),
        (3, "'network-caching=1000'"),
        (4, "KODIPROP"),
        (5, "'User-Agent=x'"),
        (8, "'tvg-name=Deux'"),
        (8, "'radio'"),
        (11, "'HD'"),
        (12, "'Lost' is left out: it has no address"),
        (14, "the relay '232.1.1.1'"),
        (17, "line 5 has the same stream"),
        (19, "find each other"),
    ]);
}

#[test]
fn a_plain_list_may_have_any_separator_and_order() {
    for line in [
        "A, b,ADDRESS",
        "A, b;ADDRESS;",
        "A, b\tADDRESS",
        "A, b - ADDRESS",
        "A, b: ADDRESS",
        "A, b = ADDRESS",
        "A, b，ADDRESS",
        "\"A, b\",\"ADDRESS\"",
        "ADDRESS A, b",
        "ADDRESS,A, b",
        "ADDRESS # A, b",
    ] {
        for address in ["udp://232.1.1.1:1?sources=192.0.2.1,192.0.2.2", "192.0.2.1@232.1.1.1:1"] {
            let imported = import(line.replace("ADDRESS", address));
            let found = imported.options("channels", &["name", "group", "port"]);
            assert_eq!(found, json!([["A, b", "232.1.1.1", 1]]), "{line}");
            let sources = imported.settings["channels"][0]["source"].as_array().unwrap();
            assert_eq!(sources.len(), address.matches("192.0.2").count());
            imported.assert_left_out(&[]);
        }
    }
    let imported = import("Name;URL\nSport,#genre#\n\"\"\"A\"\"\";rtp://233.252.0.1:1;HD\n");
    let expected = json!([["\"A\"", ["group-title=Sport"]]]);
    assert_eq!(imported.options("channels", &["name", "attribute"]), expected);
    imported.assert_left_out(&[(1, "no address"), (3, "'HD'")]);
}

#[test]
fn xspf_is_read_with_its_references_options_and_folders() {
    let imported = import(
        r#"<?xml version="1.0"?>
<!-- <track> -->
<x:playlist xmlns:x="http://xspf.org/ns/0/" note="a > b"><x:title>All</x:title><x:trackList>
<x:track><x:location>http://tv.example/1</x:location>
  <x:location>
    udp://%40232.1.1.1:1?ttl=1&amp;sources=192.0.2.1
  </x:location>
  <x:title>R&amp;B &#233;&#x1F4FA; & <![CDATA[<&amp;>]]></x:title><x:image>http://l/1</x:image>
  <x:annotation>Music</x:annotation>
  <x:extension><vlc:id>7</vlc:id><vlc:option>amt-relay=192.0.2.9</vlc:option></x:extension>
</x:track>
<x:track/>
</x:trackList>
<x:extension><vlc:node title="All"><vlc:node title='Pop &amp; rock'><vlc:item tid="7"/>
</vlc:node></vlc:node></x:extension></x:playlist>"#,
    );
    let attributes = ["tvg-logo=http://l/1", "group-title=Pop & rock"];
    let expected = json!([["R&B é📺 & <&amp;>", ["192.0.2.1"], ["192.0.2.9"], attributes]]);
    assert_eq!(imported.options("channels", &["name", "source", "relay", "attribute"]), expected);
    imported.assert_left_out(&[(4, "tv.example"), (9, "<annotation>Music"), (7, "'ttl=1'")]);
}

#[test]
fn names_stay_text_in_uci_m3u_and_a_shell() {
    let name = r#"'; config x; $(echo a) `echo b` \ "c" # \'"#;
    let long = "é".repeat(200);
    let imported = import(format!(
        "#EXTINF:-1 a='\" b=\"c',{name}\nudp://@233.252.0.1:1\n\
         #EXTINF:-1,a\x1b[2J\u{2028}b\u{85}c\nudp://@233.252.0.2:1\n{long},233.252.0.3:1"
    ));
    assert_eq!(imported.names(), [name, "a [2J b c", &long[..254]]);
    imported.assert_left_out(&[(5, "cut to 255 bytes")]);
    let again = import(imported.export(""));
    assert_eq!(again.names(), imported.names());
    assert_eq!(again.settings["channels"][0]["attribute"], json!(["a=' b='c"]));

    // OpenWrt's scripts read UCI by running it.
    let functions = r#"config() { :; }; list() { :; }
        option() { [ "$1" != name ] || printf '%s\n' "$2"; }"#;
    let script = format!("{functions}\n{}", imported.sections);
    let printed = Command::new("sh").args(["-c", &script]).output().unwrap().stdout;
    assert_eq!(String::from_utf8(printed).unwrap().lines().collect::<Vec<_>>(), imported.names());
}

#[test]
fn igmpproxy_lists_keep_their_meaning() {
    let imported = import(
        "quickleave # at once
phyint eth0.4 ratelimit 0 threshold 2
  blacklist 239.0.0.0/8 whitelist 239.1.0.0/16 whitelist 232.0.0.0/7
  blacklist 239.1.2.0/24 whitelist 224.0.0.0/24 altnet 10.0.0.0/8 upstream
phyint br-lan whitelist 239.1.1.1/32
phyint br_lan downstream phyint eth0:1 downstream
phyint lo disabled",
    );
    let lists = ["device", "group", "extra_group", "exclude_group"];
    let groups = ["239.1.0.0/16", "232.0.0.0/7"];
    let expected = json!([["eth0.4", groups, ["232.0.0.0/8"], ["239.1.2.0/24"]]]);
    assert_eq!(imported.options("upstreams", &lists), expected);
    let expected = json!([["br_lan", "br-lan"], ["br_lan_2", "br_lan"]]);
    assert_eq!(imported.options("downstreams", &["name", "device"]), expected);
    imported.assert_left_out(&[
        (2, "'threshold 2'"),
        (4, "'whitelist 224.0.0.0/24'"),
        (4, "every source is accepted"),
        (3, "would override a later whitelist"),
        (5, "only an upstream"),
        (6, "'eth0:1'"),
        (7, "disabled"),
    ]);
}

#[test]
fn omcproxy_s_two_families_share_one_upstream() {
    let proxy = |uplink| {
        format!("config proxy\noption scope site\noption uplink {uplink}\nlist downlink lan\n")
    };
    let imported = import(proxy("wan") + &proxy("wan6"));
    let expected = json!([["wan", ["ff05::/16", "ff15::/16", "ff35::/16"]]]);
    assert_eq!(imported.options("upstreams", &["network", "extra_group"]), expected);
    assert_eq!(imported.options("downstreams", &["network"]), json!([["lan"]]));
    imported.assert_left_out(&[(8, "listed already"), (7, "serves IPv6 too")]);
}

fn long_playlist(entries: usize) -> String {
    let entry = |number: usize| {
        let (high, low, padding) = (255 - number / 256, 255 - number % 256, "x".repeat(100));
        format!(
            "#EXTINF:-1 tvg-id=\"{number}\" tvg-logo=\"http://guide.example/{padding}\" \
             group-title=\"Films\",Channel {number}\nrtp://192.0.2.1@232.1.{high}.{low}:1234\n"
        )
    };
    (0..entries).map(entry).collect()
}

#[test]
fn ten_thousand_entries_take_time_in_proportion_and_too_many_are_refused() {
    let time = |entries| {
        let (playlist, start) = (long_playlist(entries), Instant::now());
        assert_eq!(import(playlist).export("").matches("#EXTINF").count(), entries);
        start.elapsed()
    };
    let (short, long) = (time(1000), time(10_000));
    // A square would make it a hundredfold.
    assert!(long < 30 * short + Duration::from_secs(2), "{short:?} and {long:?}");
    let Outcome { status, out, err } = amtd("import -", long_playlist(16_001));
    assert!(status == 2 && out.is_empty() && err.contains("at most 16000"), "{err}");
}

#[test]
fn long_lines_and_repeats_take_no_more_than_linear_time() {
    let location = format!("<location>udp://233.252.0.1:1?{}</location>", "a&".repeat(50_000));
    for (start, unit, end) in [
        ("#EXTINF:-1 ", "a b=\"c ", ""),
        ("", "a=", ""),
        ("udp://232.1.1.1:1?sources=", "192.0.2.1,", ""),
        (&format!("<playlist><track>{location}"), "<location>x</location>", "</playlist>"),
    ] {
        let began = Instant::now();
        let outcome = amtd("import -", format!("{start}{}{end}", unit.repeat(30_000)));
        assert!(matches!(outcome.status, 0 | 2), "{unit}: {}", outcome.status);
        assert!(began.elapsed() < Duration::from_secs(20), "{unit}");
    }
}

#[test]
fn json_has_the_settings_and_what_is_left_out_or_else_the_error() {
    let file = sample("playlist-attributes.m3u");
    let reply: Value = serde_json::from_str(&amtd("import --json -", &file).out).unwrap();
    assert_eq!(reply["settings"], import(&file).settings);
    assert_eq!(reply["left_out"][0]["line"], 3);
    let Outcome { status, out, .. } = amtd("import --json -", "");
    assert_eq!((status, out.trim()), (2, r#"{"error":"the file is empty"}"#));
}

#[test]
fn playlist_refuses_a_base_that_is_no_http_url() {
    for base in ["192.168.1.1:4022", "http://", "http://tv/?a", "http://tv\n#EXTINF"] {
        let outcome = amtd(&format!("playlist -c /dev/null --http {base}"), "");
        assert!(outcome.status == 2 && outcome.err.contains("--http takes"), "{outcome:?}");
    }
}
