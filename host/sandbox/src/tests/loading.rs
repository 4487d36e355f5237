use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::*;
use crate::limits::MIB;

fn refusal(bytes: &[u8]) -> LoadError {
    let error = SANDBOX.load(bytes).unwrap_err();
    assert!(!error.is_transient, "{error}");
    error
}

fn keep_all_with(from: &str, to: &str) -> Vec<u8> {
    wat::parse_str(guest_text("filter/keep-all").replace(from, to)).unwrap()
}

/// Adds fields to the component of a sound filter.
fn keep_all_and(fields: &str) -> Vec<u8> {
    keep_all_with(
        "(core module $heap",
        &format!("{fields} (core module $heap"),
    )
}

#[test]
fn what_is_not_a_binary_is_named() {
    let engine = &SANDBOX.runtime().engine;
    let precompiled = engine
        .precompile_component(&guest("filter/keep-all"))
        .unwrap();
    for (bytes, words) in [
        (&b""[..], "empty"),
        (b"kind: LobsterSink", "not WebAssembly"),
        (b"\n(component)", "wasm-tools parse"),
        (b"\x28\xb5\x2f\xfd", "compressed"),
        (b"\0asm", "cut short"),
        (&guest("filter/keep-all")[..20], "not valid"),
        (&precompiled, "never accepted"),
    ] {
        assert_says(refusal(bytes), words);
        assert_says(inspect(bytes).unwrap_err(), words);
    }
    let small = sandbox_with(Limits {
        module_bytes: 1024,
        ..unthrottled()
    });
    assert_says(
        small.load(&guest("filter/keep-all")).unwrap_err(),
        "limit of 1 KiB",
    );
}

#[test]
fn the_wrong_world_is_named() {
    let parse = |text| wat::parse_str(text).unwrap();
    let import = |name| {
        keep_all_and(&format!(
            r#"(import "{name}" (instance (export "f" (func))))"#
        ))
    };
    for (bytes, words) in [
        (parse("(component)"), "it exports nothing"),
        (parse("(module)"), "`component-type`"),
        (
            parse(r#"(module (import "wasi_snapshot_preview1" "sched_yield" (func)))"#),
            "preview 1",
        ),
        (
            parse(r#"(module (import "env" "log" (func)))"#),
            "`env.log`",
        ),
        (
            keep_all_with("pincer:sink/filter@1.0.0", "wasi:cli/run@0.2.0"),
            "wasi:cli/run@0.2.0)",
        ),
        (
            keep_all_with("pincer:sink/setup", "pincer:sink/other"),
            "`pincer:sink/setup`",
        ),
        (keep_all_with("@1.0.0", "@2.0.0"), "has version 1.0.0"),
        (
            keep_all_with(r#"(export "keep" (func $keep))"#, ""),
            "is missing",
        ),
        (
            keep_all_with("(result (list u32))", "(result (list u8))"),
            "wrong type",
        ),
        (
            keep_all_with("(func (result u64))", "(func (result s64))"),
            "imports do not fit",
        ),
        (
            import("acme:db/query"),
            "`acme:db/query`, which Pincer does not provide",
        ),
        (import("wasi:keyvalue/store@0.2.0"), "does not provide"),
        (import("wasi:cli/stdout@0.3.0"), "not of WASI 0.2"),
    ] {
        assert_says(refusal(&bytes), words);
    }
    assert!(
        SANDBOX
            .load(&keep_all_with("@1.0.0", "@1.2.3"))
            .unwrap()
            .is_filter()
    );
}

#[test]
fn threads_garbage_collection_and_async_are_off() {
    for fields in [
        "(core module (memory 1 1 shared))",
        "(core module (type (struct)))",
        "(core module (memory i64 1))",
        "(core func (canon waitable-set.new))",
    ] {
        assert_says(refusal(&keep_all_and(fields)), "not valid");
    }
}

#[test]
fn instances_cannot_be_multiplied_beyond_the_memory_limit() {
    let twice = |n| {
        let inner = format!("(instance (instantiate $c{n}))");
        format!("(component $c{} {inner} {inner})", n + 1)
    };
    let doublings: String = (0..70).map(twice).collect();
    let bomb = keep_all_and(&format!(
        "(component $c0) {doublings} (instance (instantiate $c70))"
    ));
    assert_says(refusal(&bomb), "instances alone");

    // Empty memories cost address space.
    let memories = format!(
        "(core module $m {}) {}",
        "(memory 0)".repeat(100),
        "(core instance (instantiate $m))".repeat(3)
    );
    let modules = vec![(SANDBOX.load(&keep_all_and(&memories)).unwrap(), "{}".into())];
    let spec = ChainSpec {
        modules,
        ..ChainSpec::default()
    };
    assert_says(
        SANDBOX
            .chain(&SANDBOX.account("tenant", "rule"), &spec)
            .err()
            .unwrap(),
        "its 64 MiB",
    );
}

#[test]
fn a_core_module_that_names_its_world_is_wrapped() {
    let mut core = wat::parse_str(
        r#"(module
            (memory (export "memory") 1)
            (data (i32.const 8) "\10\00\00\00\01\00\00\00\01")
            (global $top (mut i32) (i32.const 0))
            (func (export "cabi_realloc") (param i32 i32 i32 i32) (result i32)
              (global.set $top (i32.add (global.get $top) (i32.const 256))) (global.get $top))
            (func (export "pincer:sink/setup@1.0.0#configure") (param i32 i32) (result i32) (i32.const 32))
            (func (export "pincer:sink/filter@1.0.0#keep") (param i32) (result i32) (i32.const 8)))"#,
    )
    .unwrap();
    let mut resolve = wit_parser::Resolve::default();
    let package = resolve
        .push_str("sink.wit", include_str!("../../wit/sink.wit"))
        .unwrap();
    let world = resolve
        .select_world(&[package], Some("filter-module"))
        .unwrap();
    let encoding = wit_component::StringEncoding::UTF8;
    wit_component::embed_component_metadata(&mut core, &resolve, world, encoding, false).unwrap();

    let inspection = inspect(&core).unwrap();
    assert_eq!(
        (inspection.kind, inspection.refusal),
        (Kind::CoreModule, None)
    );
    assert!(
        inspection
            .exports
            .contains(&"pincer:sink/filter@1.0.0".to_owned())
    );
    assert_eq!(
        inspect(&componentize(&core).unwrap()).unwrap().kind,
        Kind::Component
    );

    let module = SANDBOX.load(&core).unwrap();
    assert_eq!(module.digest(), inspection.digest);
    let spec = ChainSpec {
        modules: vec![(module, "{}".into())],
        ..ChainSpec::default()
    };
    assert_eq!(Rule::new(&SANDBOX, &spec).run(&["a", "b"]).unwrap(), ["b"]);
}

#[test]
fn inspecting_lists_the_names_even_of_a_module_that_is_refused() {
    let inspection = inspect(&keep_all_and(r#"(import "log" (func))"#)).unwrap();
    assert_eq!(
        inspection.exports,
        ["pincer:sink/setup@1.0.0", "pincer:sink/filter@1.0.0"]
    );
    assert_eq!(inspection.imports.last().unwrap(), "log");
    assert_says(inspection.refusal.unwrap(), "`log`");
    let empty = inspect(b"\0asm\x0d\0\x01\0").unwrap();
    assert_eq!(
        empty.digest,
        "24eaf3439a60c96764c4f2c92a0a81b52bd4fe5d5b91f090184a0f6486b1bf29"
    );
}

#[test]
fn the_interface_version_is_the_one_in_the_wit() {
    let package = format!("package pincer:sink@{INTERFACE_VERSION};");
    assert!(include_str!("../../wit/sink.wit").contains(&package));
}

#[test]
fn the_compiler_is_stopped_at_its_limits() {
    let slow = guest("filter/slow-to-compile");
    let short = sandbox_with(Limits {
        compile_time: Duration::from_secs(1),
        ..unthrottled()
    });
    assert_says(short.load(&slow).unwrap_err(), "more than 1 s of CPU time");
    let small = sandbox_with(Limits {
        compile_memory: 32 * MIB,
        ..unthrottled()
    });
    assert_says(small.load(&slow).unwrap_err(), "more than 32 MiB of memory");
    assert!(short.load(&guest("filter/keep-all")).is_ok());
}

#[test]
fn the_builtin_components_run_even_if_the_only_compiler_refuses_them() {
    let sandbox = sandbox_with(Limits {
        compilers: 1,
        compile_memory: MIB,
        ..unthrottled()
    });
    let spec = ChainSpec {
        include: Some("a".into()),
        ..ChainSpec::default()
    };
    assert_eq!(Rule::new(&sandbox, &spec).run(&["a", "b"]).unwrap(), ["a"]);
}

/// A sandbox with a cache. One without a compiler can load only what is cached.
fn cached(folder: &Path, has_compiler: bool, limits: Limits) -> Sandbox {
    let mut config = Config {
        cache_dir: Some(folder.into()),
        ..config(limits)
    };
    if !has_compiler {
        config.compiler.program = folder.join("missing");
    }
    Sandbox::new(config).unwrap()
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect()
}

#[test]
fn a_cached_module_needs_no_compiler_and_a_damaged_one_is_compiled_again() {
    let temporary = tempfile::tempdir().unwrap();
    let folder = &temporary.path().join("code");
    let bytes = guest("filter/keep-all");
    let load = |has_compiler| cached(folder, has_compiler, unthrottled()).load(&bytes);
    assert!(load(false).unwrap_err().is_transient);
    load(true).unwrap();
    assert_eq!(
        fs::metadata(folder).unwrap().permissions().mode() & 0o777,
        0o700
    );

    let [entry] = &entries(folder)[..] else {
        panic!()
    };
    let sound = fs::read(entry).unwrap();
    let mut flipped = sound.clone();
    flipped[sound.len() / 2] ^= 1;
    for damaged in [
        &flipped,
        &sound[..sound.len() / 2],
        &[],
        &vec![0; sound.len()],
    ] {
        assert!(load(false).is_ok());
        fs::write(entry, damaged).unwrap();
        assert!(load(false).is_err());
        load(true).unwrap();
    }
    fs::set_permissions(entry, fs::Permissions::from_mode(0o666)).unwrap();
    assert!(load(false).is_err());
}

#[test]
fn a_large_entry_runs_from_its_file_even_after_eviction() {
    let folder = tempfile::tempdir().unwrap();
    // The zeros between the two segments become part of the memory's image.
    let data = r#"(core module $m (memory 160) (data (i32.const 0) "a") (data (i32.const 9000000) "b"))
                  (core instance (instantiate $m))"#;
    let mut bytes = keep_all_and(data);
    // A custom section of 1 MiB, so that the code is in proportion.
    bytes.extend([0, 0x80, 0x80, 0x40].into_iter().chain(vec![0; MIB]));
    cached(folder.path(), true, unthrottled())
        .load(&bytes)
        .unwrap();
    let sandbox = cached(folder.path(), false, unthrottled());
    let modules = vec![(sandbox.load(&bytes).unwrap(), "{}".into())];

    let entry = &entries(folder.path())[0];
    assert!(fs::metadata(entry).unwrap().len() > 8 * MIB as u64);
    fs::remove_file(entry).unwrap();
    let spec = ChainSpec {
        modules,
        ..ChainSpec::default()
    };
    assert_eq!(Rule::new(&sandbox, &spec).run(&["a"]).unwrap(), ["a"]);
}

#[test]
fn the_cache_drops_the_entry_unused_for_longest_and_no_other_file() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let [first, second, third] = ["filter/keep-all", "filter/traps", "filter/loops"].map(guest);
    cached(folder, true, unthrottled()).load(&first).unwrap();
    let size = fs::metadata(&entries(folder)[0]).unwrap().len() as usize;
    fs::write(folder.join("notes.txt"), "mine").unwrap();

    let limits = Limits {
        cache_bytes: size * 5 / 2,
        ..unthrottled()
    };
    for bytes in [&second, &first, &third] {
        cached(folder, true, limits.clone()).load(bytes).unwrap();
    }
    let is_cached = |bytes: &Vec<u8>| cached(folder, false, limits.clone()).load(bytes).is_ok();
    assert_eq!(
        [&first, &second, &third].map(is_cached),
        [true, false, true]
    );
    assert!(folder.join("notes.txt").exists());
}

#[test]
fn an_unusable_cache_only_costs_time() {
    let file = tempfile::NamedTempFile::new().unwrap();
    assert!(
        cached(file.path(), true, unthrottled())
            .load(&guest("filter/keep-all"))
            .is_ok()
    );
}

#[test]
fn the_readme_lists_every_guest() {
    let readme = fs::read_to_string(guests_folder().join("README.md")).unwrap();
    let mut count = 0;
    for kind in ["filter", "transform", "path"] {
        for file in entries(&guests_folder().join(kind)) {
            assert_says(
                &readme,
                &format!("| `{kind}/{}` |", file.file_stem().unwrap().display()),
            );
            count += 1;
        }
    }
    assert_eq!(readme.matches("\n| `").count(), count);
}
