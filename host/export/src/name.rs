//! Object names.

use std::fmt::Write;

use chrono_tz::Tz;
use pincer_spec::{Compression, Layout};

use crate::zone::{Rfc3339, offset_seconds};

/// S3's limit, kept for every store so that a rule can move between them.
const MAX_KEY_BYTES: usize = 1024;

/// What an object's key is made from.
#[derive(Clone, Copy, Debug)]
pub struct ObjectName<'a> {
    /// As the path component rendered it. Untrusted.
    pub directory: &'a str,
    /// The times of the earliest and the latest line, in nanoseconds since the Unix epoch.
    pub earliest: i64,
    pub latest: i64,
    pub zone: Option<Tz>,
    pub layout: &'a Layout,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    #[error(
        "the object's key would be {0} bytes long, and at most {MAX_KEY_BYTES} are allowed: shorten its path"
    )]
    TooLong(usize),
    #[error(
        "the object's path has an empty, `.` or `..` part: make the template or module give a plain path"
    )]
    NotPlain,
    #[error("the object's path holds the control character {0:?}: leave it out of the path")]
    ControlCharacter(char),
}

impl ObjectName<'_> {
    /// `<directory>/<earliest>_<latest>[-<suffix>].log[.gz|.zst]`, without a leading slash.
    pub fn key(&self, suffix: Option<u32>) -> Result<String, NameError> {
        let mut key = String::new();
        for part in self
            .directory
            .split('/')
            .filter(|part| !matches!(*part, "" | "."))
        {
            key.push_str(part);
            key.push('/');
        }

        let time = |nanos| Rfc3339::new(nanos, offset_seconds(nanos, self.zone)).whole_seconds();
        let times = format!("{}_{}", time(self.earliest), time(self.latest));
        key += &if self.layout.encode_file_name {
            times.replace('+', "%2B")
        } else {
            times
        };
        if let Some(suffix) = suffix {
            // Writing to a string cannot fail.
            let _ = write!(key, "-{suffix:08x}");
        }
        key += match self.layout.compression {
            Compression::None => ".log",
            Compression::Gzip => ".log.gz",
            Compression::Zstd => ".log.zst",
        };
        check_key(&key)?;
        Ok(key)
    }

    /// Whether other pods' objects may land in this directory: it lacks the pod's name, or there is
    /// no pod. The name counts only where no letter or digit touches it, so `web-1` is in
    /// `web-1_app` and not in `web-10`.
    pub fn needs_suffix(&self, pod: &str) -> bool {
        let directory = self.directory;
        let is_named_at = |start: usize| {
            directory[start..].strip_prefix(pod).is_some_and(|after| {
                !after.starts_with(char::is_alphanumeric)
                    && !directory[..start].ends_with(char::is_alphanumeric)
            })
        };
        pod.is_empty()
            || !directory
                .char_indices()
                .any(|(start, _)| is_named_at(start))
    }
}

/// Accepts only keys that stay beneath their root as paths and as URLs.
pub(crate) fn check_key(key: &str) -> Result<(), NameError> {
    if key.len() > MAX_KEY_BYTES {
        return Err(NameError::TooLong(key.len()));
    }
    if key.split('/').any(|part| matches!(part, "" | "." | "..")) {
        return Err(NameError::NotPlain);
    }
    key.chars()
        .find(|c| c.is_control())
        .map_or(Ok(()), |c| Err(NameError::ControlCharacter(c)))
}

/// Whether [`ObjectName::key`] made this key with a suffix.
pub(crate) fn has_suffix(key: &str) -> bool {
    let suffix = key
        .rsplit_once(".log")
        .and_then(|(stem, _)| stem.rsplit_once('-'));
    suffix.is_some_and(|(_, digits)| {
        digits.len() == 8 && digits.bytes().all(|digit| digit.is_ascii_hexdigit())
    })
}

#[cfg(test)]
mod tests {
    use pincer_spec::Directory;

    use super::*;

    const FIRST: i64 = 1_736_140_635_999_999_999;
    const TIMES: &str = "2025-01-06T14:17:15+09:00_2025-01-06T14:17:17+09:00";

    fn layout(encode_file_name: bool, compression: Compression) -> Layout {
        Layout {
            group_by: Default::default(),
            directory: Directory::Template("/".into()),
            encode_file_name,
            compression,
        }
    }

    fn name<'a>(directory: &'a str, layout: &'a Layout) -> ObjectName<'a> {
        ObjectName {
            directory,
            earliest: FIRST,
            latest: FIRST + 2_000_000_000,
            zone: Some(Tz::Asia__Seoul),
            layout,
        }
    }

    #[test]
    fn keys_have_lobsters_form() {
        let plain = layout(false, Compression::None);
        assert_eq!(
            name("/a//b/./c/", &plain).key(None).unwrap(),
            format!("a/b/c/{TIMES}.log")
        );
        assert_eq!(
            name("/", &plain).key(Some(0xbeef)).unwrap(),
            format!("{TIMES}-0000beef.log")
        );
        assert_eq!(
            name("", &layout(false, Compression::Gzip))
                .key(None)
                .unwrap(),
            format!("{TIMES}.log.gz")
        );
        assert_eq!(
            name("/a+b", &layout(true, Compression::Zstd))
                .key(Some(u32::MAX))
                .unwrap(),
            "a+b/2025-01-06T14:17:15%2B09:00_2025-01-06T14:17:17%2B09:00-ffffffff.log.zst"
        );
        let utc = ObjectName {
            zone: Some(Tz::UTC),
            ..name("/", &plain)
        };
        assert_eq!(
            utc.key(None).unwrap(),
            "2025-01-06T05:17:15Z_2025-01-06T05:17:17Z.log"
        );
    }

    #[test]
    fn each_end_has_its_own_offset_across_a_clock_change() {
        let plain = layout(false, Compression::None);
        let change = 1_762_063_200_000_000_000;
        let name = ObjectName {
            earliest: change - 1,
            latest: change,
            zone: Some(Tz::America__New_York),
            ..name("", &plain)
        };
        assert_eq!(
            name.key(None).unwrap(),
            "2025-11-02T01:59:59-04:00_2025-11-02T01:00:00-05:00.log"
        );
        assert!(!has_suffix(&name.key(None).unwrap()));
        assert!(has_suffix(&name.key(Some(7)).unwrap()));
    }

    #[test]
    fn unsafe_and_overlong_directories_are_refused() {
        let plain = layout(false, Compression::None);
        assert_eq!(name("/a/../b", &plain).key(None), Err(NameError::NotPlain));
        assert_eq!(
            name("/a\r\nb", &plain).key(None),
            Err(NameError::ControlCharacter('\r'))
        );
        assert_eq!(
            name("/a\0", &plain).key(None),
            Err(NameError::ControlCharacter('\0'))
        );
        assert!(name("/..a/b..", &plain).key(None).is_ok());

        let longest = "x".repeat(MAX_KEY_BYTES - TIMES.len() - "/.log".len());
        assert_eq!(
            name(&longest, &plain).key(None).unwrap().len(),
            MAX_KEY_BYTES
        );
        assert_eq!(
            name(&longest, &plain).key(Some(1)),
            Err(NameError::TooLong(MAX_KEY_BYTES + 9))
        );
    }

    #[test]
    fn a_suffix_is_needed_unless_the_directory_holds_the_whole_pod_name() {
        let plain = layout(false, Compression::None);
        for (directory, pod, needed) in [
            ("/shop/web-1/app", "web-1", false),
            ("web-1", "web-1", false),
            ("/shop_web-1-app", "web-1", false),
            ("/pod=web-1", "web-1", false),
            ("/web-10/web-1", "web-1", false),
            ("/xa-a-a", "a-a", false),
            ("/web-10", "web-1", true),
            ("/myweb-1", "web-1", true),
            ("/로그/app", "web-1", true),
            ("/shop/", "", true),
        ] {
            assert_eq!(
                name(directory, &plain).needs_suffix(pod),
                needed,
                "{pod} in {directory}"
            );
        }
    }
}
