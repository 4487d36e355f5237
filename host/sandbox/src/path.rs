//! The guest that names an object's directory.

use std::sync::atomic::AtomicBool;
use std::time::Duration;

use wasmtime::component::ComponentExportIndex;

use crate::account::Account;
use crate::bindings::{self, DirectoryReply};
use crate::builtin;
use crate::call::{CallOptions, Mode};
use crate::diagnostics::printable;
use crate::error::{Fault, FaultKind, SetupError, Stage};
use crate::guest::{BASE_REPLY_BYTES, Guest};
use crate::lines::Source;
use crate::module::Module;
use crate::sandbox::Sandbox;

/// S3's limit for a whole key.
const LONGEST_DIRECTORY: usize = 1024;

/// The rule that exports an object.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RuleInfo {
    /// The namespace that the rule's filter reads.
    pub namespace: String,
    /// The sink's name.
    pub sink: String,
    /// The rule's name.
    pub name: String,
}

/// An instant, and the sink's time zone at that instant.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Moment {
    /// Nanoseconds since the Unix epoch.
    pub unix_nanos: i64,
    /// Seconds east of UTC.
    pub offset_seconds: i32,
    /// An IANA name such as `Asia/Seoul`, or `Local`.
    pub zone: String,
    /// Such as `KST`. Empty when the zone has none.
    pub abbreviation: String,
}

/// How a rule names its directories.
#[derive(Clone)]
pub enum PathSpec {
    /// A `pathTemplate`.
    Template(String),
    /// Lobster's default and deprecated forms.
    Dated {
        /// `rootPath`.
        root_path: Option<String>,
        /// `timeLayoutOfSubDirectory`.
        time_layout: Option<String>,
    },
    /// A `pathModule`, with its configuration as JSON.
    Module(Module, String),
}

impl PathSpec {
    /// The JSON that configures the component: the module, or else [`builtin::PATH_TEMPLATE`].
    pub fn config(&self) -> String {
        match self {
            Self::Template(template) => builtin::template_config(template),
            Self::Dated {
                root_path,
                time_layout,
            } => builtin::dated_config(root_path.as_deref(), time_layout.as_deref()),
            Self::Module(_, config) => config.clone(),
        }
    }
}

/// A configured path guest. If it fails, it is rebuilt at its next call.
pub struct PathRenderer {
    guest: Guest,
    export: ComponentExportIndex,
}

impl Sandbox {
    /// Instantiates and configures a rule's path guest. That takes time, as [`Sandbox::chain`] does.
    pub fn path(&self, account: &Account, spec: &PathSpec) -> Result<PathRenderer, SetupError> {
        let stage = Stage::Path;
        let module = match spec {
            PathSpec::Module(module, _) => module.clone(),
            _ => self
                .path_template()
                .map_err(|error| SetupError::unloadable(stage, error))?,
        };
        let export = module.compiled().directory.ok_or_else(|| SetupError {
            stage,
            cause: "the module does not export the `path` interface".into(),
            mend: "it works on lines, so name it under `modules`".into(),
            is_transient: false,
        })?;
        let mut guest = Guest::start(self.runtime(), account, module, spec.config(), stage)?;
        guest.rest();
        Ok(PathRenderer { guest, export })
    }
}

impl PathRenderer {
    /// The directory of an object whose earliest line has this time. It keeps to the CPU share.
    ///
    /// The result is `/`, or parts that each follow one `/`. No part is empty, `.` or `..`, or has a
    /// control character, and the whole has at most 1,024 bytes.
    pub async fn directory(
        &mut self,
        rule: &RuleInfo,
        source: &Source,
        time: &Moment,
    ) -> Result<String, Fault> {
        let rule = bindings::Rule {
            namespace: &rule.namespace,
            sink: &rule.sink,
            name: &rule.name,
        };
        let time = bindings::Moment {
            unix_nanos: time.unix_nanos,
            offset_seconds: time.offset_seconds,
            zone: &time.zone,
            abbreviation: &time.abbreviation,
        };
        let guest = &mut self.guest;
        let options = CallOptions {
            deadline: Duration::MAX,
            mode: Mode::Yielding {
                cancel: &AtomicBool::new(false),
            },
        };
        let labels = source.label_refs();
        let params = (rule, source.to_wit(&labels), time);
        let unwrap = |(reply,): DirectoryReply| Ok(reply);
        let reply = guest
            .call(options, self.export, params, BASE_REPLY_BYTES, unwrap)
            .await;
        if !guest.account.has_ample_memory() {
            guest.rest();
        }
        let directory = reply.map_err(|failure| failure.fault)?.map_err(|message| {
            let mend = "change the template or the module so that it has an answer for this source";
            guest.fault(FaultKind::Refused, printable(&message), mend)
        })?;
        confine(&directory).map_err(|flaw| {
            let cause = format!("the directory `{}` {flaw}", printable(&directory));
            let mend = "give a path of at most 1024 bytes that starts with `/`, without `..` or control characters";
            guest.fault(FaultKind::BadReply, cause, mend)
        })
    }
}

fn confine(directory: &str) -> Result<String, &'static str> {
    if directory.len() > LONGEST_DIRECTORY {
        return Err("is too long");
    }
    if !directory.starts_with('/') {
        return Err("does not start with `/`");
    }
    if directory.contains(char::is_control) {
        return Err("has a control character");
    }
    let parts: Vec<_> = directory
        .split('/')
        .filter(|part| !matches!(*part, "" | "."))
        .collect();
    if parts.contains(&"..") {
        return Err("has a `..` part");
    }
    Ok(format!("/{}", parts.join("/")))
}

#[cfg(test)]
mod tests {
    use super::confine;

    #[test]
    fn directories_are_cleaned() {
        for (given, clean) in [
            ("/", "/"),
            ("//a/./b//", "/a/b"),
            ("/..a/b../é", "/..a/b../é"),
        ] {
            assert_eq!(confine(given).as_deref(), Ok(clean));
        }
        assert!(confine(&format!("/{}", "x".repeat(1023))).is_ok());
    }

    #[test]
    fn directories_that_could_lead_elsewhere_are_refused() {
        let long = format!("/{}", "x".repeat(1024));
        for given in [
            "", "a", "../a", "/..", "/a/../b", "/a\0", "/a\nb", "/a\u{85}", &long,
        ] {
            assert!(confine(given).is_err(), "{given:?}");
        }
    }
}
