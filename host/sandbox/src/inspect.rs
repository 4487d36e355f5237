//! Reads what a file imports and exports, and says why it cannot be a module.

use std::borrow::Cow;

use serde::Serialize;
use sha2::{Digest, Sha256};
use wasmparser::{ComponentTypeRef, Parser, Payload};
use wit_component::ComponentEncoder;

use crate::INTERFACE_VERSION;
use crate::diagnostics::printable;
use crate::error::{LoadError, quote_error};

const WASI_PACKAGES: [&str; 7] = [
    "cli",
    "clocks",
    "filesystem",
    "http",
    "io",
    "random",
    "sockets",
];
const ROLES: [&str; 3] = ["filter", "transform", "path"];

/// The two forms in which a module may come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Kind {
    /// A WebAssembly component.
    Component,
    /// A core module that describes its world, as `cargo build` makes with the SDK.
    CoreModule,
}

impl std::fmt::Display for Kind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Component => "component",
            Self::CoreModule => "core module",
        })
    }
}

/// What can be learnt of a module without compiling it.
#[derive(Clone, Debug, Serialize)]
pub struct Inspection {
    /// The form in which it came.
    pub kind: Kind,
    /// The SHA-256 of the bytes as given, in lower-case hex.
    pub digest: String,
    /// The names that the component exports.
    pub exports: Vec<String>,
    /// The names that it imports, apart from plain types.
    pub imports: Vec<String>,
    /// Why those names rule it out. Only [`crate::Sandbox::load`] also checks types, code and limits.
    pub refusal: Option<LoadError>,
}

/// Lists a module's imports and exports. It parses in this process, without limits, so the agent
/// must not call it on a tenant's bytes.
pub fn inspect(bytes: &[u8]) -> Result<Inspection, LoadError> {
    let names = Names::of(&componentize(bytes)?)?;
    Ok(Inspection {
        kind: kind_of(bytes)?,
        digest: digest(bytes),
        refusal: names.check().err(),
        exports: names.exports,
        imports: names.imports,
    })
}

/// Wraps a core module in a component; a component comes back as it is. Like [`inspect`], it works
/// in this process.
pub fn componentize(bytes: &[u8]) -> Result<Cow<'_, [u8]>, LoadError> {
    if kind_of(bytes)? == Kind::Component {
        return Ok(Cow::Borrowed(bytes));
    }
    check_core_module(bytes)?;
    let component = ComponentEncoder::default()
        .validate(true)
        .module(bytes)
        .and_then(|encoder| encoder.encode());
    component.map(Cow::Owned).map_err(|error| {
        let cause = format!(
            "the core module cannot be made a component: {}",
            quote_error(error)
        );
        LoadError::new(cause, rebuild_advice())
    })
}

pub(crate) fn digest(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

/// Looks at the first bytes only.
pub(crate) fn kind_of(bytes: &[u8]) -> Result<Kind, LoadError> {
    const GIVE_WASM: &str =
        "give the `.wasm` file that `pincer module build` or your toolchain writes";
    if Parser::is_component(bytes) {
        return Ok(Kind::Component);
    }
    if Parser::is_core_wasm(bytes) {
        return Ok(Kind::CoreModule);
    }
    let (cause, mend) = match bytes.trim_ascii_start() {
        [] => ("the file is empty", GIVE_WASM),
        [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => {
            ("the file is compressed", "decompress it")
        }
        [b'(', ..] | [b';', b';', ..] => (
            "the file is WebAssembly text, not a binary",
            "convert it with `wasm-tools parse FILE.wat -o FILE.wasm`",
        ),
        [0x7f, b'E', b'L', b'F', ..] | [0xcf, 0xfa, 0xed, 0xfe, ..] | [b'M', b'Z', ..] => (
            "the file is native or precompiled code, which is never accepted",
            "give the `.wasm` file; in Rust, build with `--target wasm32-unknown-unknown`",
        ),
        [0, b'a', b's', b'm', ..] => (
            "the file is cut short, or in an unknown version of WebAssembly",
            "build it again",
        ),
        _ => ("the file is not WebAssembly", GIVE_WASM),
    };
    Err(LoadError::new(cause, mend))
}

fn check_core_module(bytes: &[u8]) -> Result<(), LoadError> {
    let mut has_world = false;
    for payload in Parser::new(0).parse_all(bytes) {
        match payload.map_err(LoadError::invalid)? {
            Payload::CustomSection(section) => {
                has_world |= section.name().starts_with("component-type")
            }
            Payload::ImportSection(imports) => {
                for import in imports.into_imports() {
                    let import = import.map_err(LoadError::invalid)?;
                    if matches!(import.module, "wasi_snapshot_preview1" | "wasi_unstable") {
                        return Err(LoadError::new(
                            "the module imports WASI preview 1",
                            "build for `wasm32-unknown-unknown` or `wasm32-wasip2`, or wrap it with \
                             `wasm-tools component new --adapt`",
                        ));
                    }
                    // Imports of a world are named `package:name/interface` or `$root`.
                    if !import.module.contains([':', '$']) {
                        return Err(unknown_import(&format!(
                            "{}.{}",
                            import.module, import.name
                        )));
                    }
                }
            }
            _ => {}
        }
    }
    if !has_world {
        return Err(wrong_world(
            "is a core module without a `component-type` section to name its world",
        ));
    }
    Ok(())
}

/// The imports and exports of the outermost component, made printable.
#[derive(Default)]
pub(crate) struct Names {
    imports: Vec<String>,
    exports: Vec<String>,
}

impl Names {
    pub fn of(component: &[u8]) -> Result<Self, LoadError> {
        Self::parse(component).map_err(LoadError::invalid)
    }

    fn parse(component: &[u8]) -> wasmparser::Result<Self> {
        let mut names = Self::default();
        let mut depth = 0;
        for payload in Parser::new(0).parse_all(component) {
            match payload? {
                Payload::Version { .. } => depth += 1,
                Payload::End(_) => depth -= 1,
                Payload::ComponentImportSection(imports) if depth == 1 => {
                    for import in imports {
                        let import = import?;
                        if !matches!(import.ty, ComponentTypeRef::Type(_)) {
                            names.imports.push(printable(&import.name.full_name()));
                        }
                    }
                }
                Payload::ComponentExportSection(exports) if depth == 1 => {
                    for export in exports {
                        names.exports.push(printable(&export?.name.full_name()));
                    }
                }
                _ => {}
            }
        }
        Ok(names)
    }

    pub fn check(&self) -> Result<(), LoadError> {
        self.check_exports()?;
        self.imports.iter().try_for_each(|name| check_import(name))
    }

    fn check_exports(&self) -> Result<(), LoadError> {
        let mut interfaces = Vec::new();
        for name in &self.exports {
            interfaces.extend(own_interface(name)?);
        }
        if !ROLES.iter().any(|role| interfaces.contains(role)) {
            let found = match self.exports.is_empty() {
                true => "nothing".to_owned(),
                false => printable(&self.exports.join(", ")),
            };
            return Err(wrong_world(&format!(
                "exports none of `filter`, `transform` and `path` of `pincer:sink` (it exports {found})"
            )));
        }
        if !interfaces.contains(&"setup") {
            return Err(wrong_world("does not export `pincer:sink/setup`"));
        }
        Ok(())
    }
}

/// The interface, if this names one of `pincer:sink`. Another major version is an error.
fn own_interface(name: &str) -> Result<Option<&str>, LoadError> {
    let Some(rest) = name.strip_prefix("pincer:sink/") else {
        return Ok(None);
    };
    let (interface, version) = rest.split_once('@').unwrap_or((rest, ""));
    if version.split('.').next() != INTERFACE_VERSION.split('.').next() || version.contains('-') {
        let cause =
            format!("the module uses `{name}`, but this Pincer has version {INTERFACE_VERSION}");
        return Err(LoadError::new(cause, rebuild_advice()));
    }
    Ok(Some(interface))
}

fn check_import(name: &str) -> Result<(), LoadError> {
    if own_interface(name)? == Some("types") {
        return Ok(());
    }
    match name
        .strip_prefix("wasi:")
        .and_then(|rest| rest.split_once('/'))
    {
        Some((package, _)) if !WASI_PACKAGES.contains(&package) => Err(unknown_import(name)),
        Some((_, interface)) if interface.contains("@0.2.") => Ok(()),
        Some(_) => Err(LoadError::new(
            format!("the module imports `{name}`, which is not of WASI 0.2"),
            "build for WASI 0.2, such as the `wasm32-wasip2` target",
        )),
        None => Err(unknown_import(name)),
    }
}

fn unknown_import(name: &str) -> LoadError {
    LoadError::new(
        format!(
            "the module imports `{}`, which Pincer does not provide",
            printable(name)
        ),
        "remove what needs it, or compose in a component that provides it; only WASI 0.2 may be imported",
    )
}

pub(crate) fn wrong_world(how: &str) -> LoadError {
    LoadError::new(format!("the module {how}"), rebuild_advice())
}

pub(crate) fn rebuild_advice() -> String {
    format!(
        "build it with the SDK (`pincer module new`), or for the world `filter-module`, \
         `transform-module` or `path-module` of `pincer:sink@{INTERFACE_VERSION}`"
    )
}
