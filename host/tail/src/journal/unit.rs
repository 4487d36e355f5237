//! Which entries belong to a unit: those that `journalctl -u` shows.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use globset::{GlobBuilder, GlobMatcher};

const TYPES: &str = "service socket target device mount automount swap timer path slice scope";
const CORE_DUMP: &[u8] = b"fc2e22bc6ee647b6b90729ab34a250b1";

#[derive(Debug)]
pub(crate) enum Unit {
    Name(String),
    Glob(GlobMatcher),
}

impl Unit {
    /// `kubelet` means `kubelet.service`. A glob is taken as it stands.
    pub fn new(text: &str) -> Self {
        // Backslashes are common in the names of units, and escape nothing.
        let glob = GlobBuilder::new(text).backslash_escape(false).build();
        match (glob, text.rsplit_once('.')) {
            (Ok(glob), _) if text.contains(['*', '?', '[']) => Self::Glob(glob.compile_matcher()),
            (_, Some((_, end))) if TYPES.split(' ').any(|it| it == end) => Self::Name(text.into()),
            _ => Self::Name(format!("{text}.service")),
        }
    }

    fn matches(&self, name: &[u8]) -> bool {
        match self {
            Self::Name(own) => own.as_bytes() == name,
            Self::Glob(glob) => glob.is_match(OsStr::from_bytes(name)),
        }
    }
}

/// What the fields of one entry say.
#[derive(Default)]
pub(super) struct Evidence {
    is_own: bool,
    is_unit: bool,
    is_object: bool,
    has_crashed: bool,
    is_core_dump: bool,
    is_from_systemd: bool,
    is_from_root: bool,
}

impl Evidence {
    pub fn add(&mut self, unit: &Unit, field: &[u8]) {
        let Some(at) = field.iter().position(|&byte| byte == b'=') else {
            return;
        };
        let value = &field[at + 1..];
        match &field[..at] {
            b"_SYSTEMD_UNIT" => self.is_own |= unit.matches(value),
            b"_SYSTEMD_SLICE" => self.is_own |= value.ends_with(b".slice") && unit.matches(value),
            b"UNIT" => self.is_unit |= unit.matches(value),
            b"OBJECT_SYSTEMD_UNIT" => self.is_object |= unit.matches(value),
            b"COREDUMP_UNIT" => self.has_crashed |= unit.matches(value),
            b"MESSAGE_ID" => self.is_core_dump |= value == CORE_DUMP,
            b"_PID" => self.is_from_systemd |= value == b"1",
            b"_UID" => self.is_from_root |= value == b"0",
            _ => {}
        }
    }

    /// Any process can name a unit, but none can forge the fields that start with an underscore.
    pub fn is_enough(&self) -> bool {
        self.is_own
            || self.is_from_systemd && self.is_unit
            || self.is_from_root && (self.is_object || self.has_crashed && self.is_core_dump)
    }
}
