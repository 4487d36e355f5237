//! `pincer search` on what the agent exported.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use pincer_testbed::node::Node;
use pincer_testbed::objects::{self, numbers_in};
use pincer_testbed::s3::{ACCESS_KEY, BUCKET, S3Server, SECRET_KEY};
use serde_json::{Value, json};

use crate::{exporting, guests, once, pincer, up_to, with};

fn command(node: &Node, flags: &[&str]) -> Command {
    let mut command = pincer();
    command
        .current_dir(node.path(""))
        .args(["search", "sinks"])
        .args(flags);
    command
}

/// The exit code, and standard output and error.
fn run(mut command: Command) -> (i32, String, String) {
    let ended = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (
        ended.status.code().unwrap(),
        text(ended.stdout),
        text(ended.stderr),
    )
}

#[track_caller]
fn search(node: &Node, flags: &[&str]) -> String {
    let (code, lines, errors) = run(command(node, flags));
    assert_eq!(code, 0, "{errors}");
    lines
}

#[track_caller]
fn numbers(node: &Node, flags: &[&str]) -> Vec<u64> {
    numbers_in(search(node, flags).as_bytes())
}

/// Three pods take turns to write a numbered line each second from noon.
fn take_turns() -> Node {
    let node = Node::default();
    for number in 0..60 {
        let pod = node.pod("shop", ["web-1", "web-10", "db-1"][number % 3]);
        pod.say_at(
            &format!("2025-01-06T12:00:{number:02}.5Z"),
            [format!("line {number}")],
        );
    }
    node
}

#[test]
fn every_format_and_compression_is_read_back_from_one_root() {
    let node = take_turns();
    let kinds = [("raw", "gzip"), ("entry", "zstd"), ("message", "none")];
    let rule = |(format, compression)| {
        with(
            exporting(format),
            json!({ "format": format, "localDirectory": { "path": "out", "compression": compression } }),
        )
    };
    node.sink("shop", "export", kinds.map(rule).into_iter().collect());
    once(&node, &[]).ok();

    for rule in ["--rule=raw", "--rule=export/entry"] {
        assert_eq!(numbers(&node, &[rule]), up_to(60));
        let minute = [
            "--since=2025-01-06T21:00:10.5+09:00",
            "--until=2025-01-06T12:00:19.5Z",
            "--lookback=1h",
        ];
        assert_eq!(
            numbers(&node, &[&[rule, "--pod=web-*"], &minute[..]].concat()),
            [10, 12, 13, 15, 16, 18]
        );
        assert_eq!(
            search(
                &node,
                &[
                    rule,
                    "--pod=web-1",
                    "--include=^line 3",
                    "--exclude=0$",
                    "--limit=2"
                ]
            ),
            "2025-01-06T12:00:03.500000000Z web-1/app line 3\n2025-01-06T12:00:33.500000000Z web-1/app line 33\n"
        );
    }
    assert_eq!(
        search(&node, &["--rule=message", "--pod=db-1", "--limit=2"]),
        "- db-1/app line 2\n- db-1/app line 5\n"
    );
    assert_eq!(
        serde_json::from_str::<Value>(&search(
            &node,
            &["--rule=raw", "--limit=1", "--output=json"]
        ))
        .unwrap(),
        json!({
            "time": "2025-01-06T12:00:00.500000000Z", "stream": "stdout", "namespace": "shop", "pod": "web-1", "container": "app", "message": "line 0",
            "object": "2025-01/shop/export/raw/web-1/app/2025-01-06T12:00:00Z_2025-01-06T12:00:57Z.log.gz",
        })
    );
    assert_eq!(
        run(command(&node, &["--rule=raw", "--since=1h"])),
        (0, String::new(), "0 lines in 0 objects\n".into())
    );
}

#[test]
fn modules_run_in_the_sandbox_and_faults_are_named() {
    let node = take_turns();
    let metric = json!([{ "name": "count", "filter": {} }]);
    node.sink("shop", "metrics", metric);
    node.sink("shop", "export", json!([exporting("a"), exporting("b")]));
    once(&node, &[]).ok();
    for name in [
        "transform/upper-case",
        "filter/loops",
        "filter/refuses-config",
    ] {
        node.write(&format!("{name}.wasm"), guests::component(name));
    }
    let upper = search(
        &node,
        &[
            "--rule=a",
            "--module=transform/upper-case.wasm",
            "--include=line 59",
        ],
    );
    assert!(upper.ends_with("db-1/app LINE 59\n"), "{upper}");

    for (flags, expected, words) in [
        (&[][..], 1, "shop/export/a, shop/export/b"),
        (&["--rule=count"], 1, "choose a rule"),
        (&["--rule=a", "--include=("], 1, "include"),
        (
            &["--rule=a", "--module=filter/loops.wasm", "--max-call=50ms"],
            1,
            "web-1/app/2025",
        ),
        (
            &[
                "--rule=a",
                "--module=filter/refuses-config.wasm",
                "--config=[]",
            ],
            1,
            "module",
        ),
        (&["--rule=a", "--module=missing.wasm"], 1, "missing.wasm"),
        (&["--rule=a", "--since=1h", "--until=2h"], 1, "earlier"),
        (&["--rule=a", "--since=yesterday"], 2, "such as"),
        (
            &["--rule=a", "--module=m.wasm", "--config={"],
            2,
            "--config",
        ),
    ] {
        let (code, lines, errors) = run(command(&node, flags));
        assert!(
            code == expected && lines.is_empty() && errors.contains(words),
            "{flags:?}: {code} {errors}"
        );
    }

    let path = &objects::paths(&node.path("out/a"))[0];
    fs::rename(path, path.with_added_extension("gz")).unwrap();
    let (code, lines, errors) = run(command(&node, &["--rule=a"]));
    assert_eq!((code, lines.lines().count()), (1, 40));
    assert!(
        errors.contains("db-1/app") && errors.contains("lines of 1 object are missing"),
        "{errors}"
    );
}

#[test]
fn memory_stays_bounded_when_large_objects_overlap() {
    let node = Node::default();
    node.sink(
        "shop",
        "export",
        json!([with(
            exporting("all"),
            json!({ "localDirectory": { "pathTemplate": "/" } })
        )]),
    );
    fs::create_dir_all(node.path("out/all")).unwrap();
    // 400 MiB of lines that all overlap, and in one object a line of 512 MiB.
    let mebibyte = vec![b'x'; 1 << 20];
    for number in 0..20 {
        let name =
            format!("out/all/2025-01-06T12:00:00Z_2025-01-06T12:00:59Z-{number:08x}.log.zst");
        let mut packer = zstd::Encoder::new(File::create(node.path(&name)).unwrap(), 1).unwrap();
        for second in 0..20 {
            write!(
                packer,
                "2025-01-06T12:00:{second:02}.{number:02}Z stdout F "
            )
            .unwrap();
            let length = if (number, second) == (7, 7) { 512 } else { 1 };
            (0..length).for_each(|_| packer.write_all(&mebibyte).unwrap());
            writeln!(packer).unwrap();
        }
        packer.finish().unwrap();
    }
    // Compiling the path component takes memory too, so it is cached first.
    search(&node, &["--since=1h"]);

    let mut child = command(&node, &[])
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let (mut times, mut peak_kib) = (Vec::new(), 0);
    for line in BufReader::new(child.stdout.take().unwrap()).split(b'\n') {
        times.push(line.unwrap()[..30].to_vec());
        // It cannot have ended, since the rest does not fit in the pipe.
        if times.len() == 390 {
            let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
            peak_kib = status
                .split_once("VmHWM:")
                .unwrap()
                .1
                .split_whitespace()
                .next()
                .unwrap()
                .parse()
                .unwrap();
        }
    }
    assert!(child.wait().unwrap().success());
    assert!(times.len() == 400 && times.is_sorted());
    assert!(peak_kib < 250 << 10, "{peak_kib} KiB");
}

#[test]
#[ignore = "needs versitygw: run `cargo xtask e2e`"]
fn a_real_bucket_is_listed_by_pages_and_read_by_ranges() {
    let (node, server) = (take_turns(), S3Server::start());
    let rule = |name, keys| {
        let bucket = with(
            json!({ "destination": server.endpoint(), "bucketName": BUCKET, "shouldEncodeFileName": true }),
            keys,
        );
        json!({ "name": name, "interval": "5s", "filter": {}, "s3Bucket": bucket })
    };
    let declare = |rules| {
        let sink = with(
            pincer_testbed::node::sink("shop", "export", rules),
            json!({ "spec": { "timezone": "Asia/Seoul" } }),
        );
        node.write("sinks/export.json", sink.to_string());
    };
    let keys = json!({ "accessKey": ACCESS_KEY, "secretKey": SECRET_KEY });
    declare(json!([
        rule("all", keys.clone()),
        rule("all-2", keys.clone())
    ]));
    // One object of several ranges.
    node.pod("shop", "big-1").say_at(
        "2025-01-06T12:01:00Z",
        (60..110).map(|number| format!("{} {number}", "x".repeat(100_000))),
    );
    once(&node, &[]).ok();
    assert_eq!(numbers(&node, &["--rule=all"]), up_to(110));
    assert_eq!(
        numbers(&node, &["--rule=all", "--pod=web-1", "--include=3$"]),
        [3, 33]
    );

    // More than a page of keys, of which those on the last are wanted.
    let folder = server
        .bucket_dir()
        .join("2025-02/shop/export/all/web-2/app");
    fs::create_dir_all(&folder).unwrap();
    for number in 0..1100 {
        let time = format!("2025-02-01T00:{:02}:{:02}+00:00", number / 60, number % 60);
        fs::write(
            folder.join(format!("{time}_{time}.log")),
            format!("{time} stdout F line {number}\n"),
        )
        .unwrap();
    }
    let latest = ["--rule=all", "--since=2025-02-01T00:18:18Z"];
    assert_eq!(numbers(&node, &latest), [1098, 1099]);

    declare(json!([rule(
        "all",
        json!({ "secretRef": { "name": "keys" } })
    )]));
    for (secret, expected) in [(SECRET_KEY, 0), ("mistyped-secret", 1)] {
        let mut own = command(&node, &latest);
        own.envs([
            ("AWS_ACCESS_KEY_ID", ACCESS_KEY),
            ("AWS_SECRET_ACCESS_KEY", secret),
        ]);
        let (code, _, errors) = run(own);
        assert_eq!(
            (code, errors.contains("SignatureDoesNotMatch")),
            (expected, expected == 1),
            "{errors}"
        );
        assert!(!errors.contains(secret));
    }
}
