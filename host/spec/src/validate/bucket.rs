//! Checks the destinations that take whole objects.

use std::collections::BTreeMap;

use super::names::{URL_MEND, parse_http_url};
use super::{Checker, given};
use crate::problem::quote;
use crate::resource::{BasicBucket, LocalDirectory, Naming, S3Bucket};
use crate::{Compression, Destination, Directory, GroupBy, Layout, S3Store, Secret, Store};

const MAX_TAGS: usize = 10;
const MAX_TAG_KEY_CHARS: usize = 128;
const MAX_TAG_VALUE_CHARS: usize = 256;

impl Checker<'_> {
    pub(super) fn s3_bucket(&mut self, bucket: &S3Bucket) -> Destination {
        let endpoint = self.s3_endpoint(&bucket.destination);
        if self.require("bucketName", &bucket.bucket_name, "name the bucket") {
            let mend = "give the bucket's name alone; a prefix goes in `pathTemplate`";
            self.aws_word("bucketName", &bucket.bucket_name, mend);
        }
        self.aws_word("region", &bucket.region, "write it like eu-west-1");
        self.aws_keys(
            &bucket.access_key,
            &bucket.secret_key,
            bucket.secret_ref.is_some(),
        );
        self.s3_tags(&bucket.tags);
        let key = |key: &Secret| (!key.is_empty()).then(|| key.clone());
        let store = S3Store {
            endpoint,
            bucket: bucket.bucket_name.clone(),
            region: given(&bucket.region),
            access_key: key(&bucket.access_key),
            secret_key: key(&bucket.secret_key),
            secret_ref: self.secret_ref(bucket.secret_ref.as_ref()),
            tags: bucket.tags.clone(),
            checksums: bucket.checksums,
        };
        self.bucket(Store::S3(store), &bucket.naming())
    }

    pub(super) fn basic_bucket(&mut self, bucket: &BasicBucket) -> Destination {
        let secret_ref = self.secret_ref(bucket.secret_ref.as_ref());
        let endpoint = self.basic_url(&bucket.destination, secret_ref.is_some());
        self.bucket(
            Store::Basic {
                endpoint,
                secret_ref,
            },
            &bucket.naming(),
        )
    }

    pub(super) fn basic_url(&mut self, destination: &Secret, has_secret: bool) -> Secret {
        if !(has_secret && destination.is_empty())
            && self.require("destination", destination.expose(), URL_MEND)
        {
            match parse_http_url(destination) {
                Ok(text) => return text.into(),
                Err(cause) => self.error("destination", cause, URL_MEND),
            }
        }
        Secret::default()
    }

    pub(super) fn local_directory(&mut self, directory: &LocalDirectory) -> Destination {
        self.require_admin("", "write to the node", "use `s3Bucket` or `basicBucket`");
        self.require("path", &directory.path, "name the folder to write to");
        if directory.path.starts_with("~/") || directory.path.contains(char::is_control) {
            let cause = "the path starts with `~` or holds a control character";
            self.error("path", cause, "write the folder's path in full");
        }
        let root = directory.path.clone().into();
        self.bucket(Store::Local { root }, &directory.naming())
    }

    fn bucket(&mut self, store: Store, naming: &Naming<'_>) -> Destination {
        self.warn_of_final_line_feed("pathTemplate", naming.path_template);
        let directory = match (naming.path_module, given(naming.path_template)) {
            (Some(entry), template) => {
                if template.is_some() {
                    let cause = "`pathTemplate` also gives the directory";
                    self.error("pathModule", cause, "remove one of the two fields");
                }
                Directory::Module(self.within("pathModule", |this| this.module(entry)))
            }
            (None, Some(template)) => Directory::Template(template),
            (None, None) => Directory::Dated {
                root_path: given(naming.root_path),
                time_layout: given(naming.time_layout),
            },
        };
        let groups = [
            ("source", GroupBy::Source),
            ("namespace", GroupBy::Namespace),
            ("rule", GroupBy::Rule),
        ];
        let layout = Layout {
            directory,
            encode_file_name: naming.encode_file_name,
            compression: self.compression(naming.compression),
            group_by: (self.choice("groupBy", naming.group_by, &groups)).unwrap_or_default(),
        };
        Destination::Bucket { store, layout }
    }

    pub(super) fn compression(&mut self, name: &str) -> Compression {
        let compressions = [
            ("none", Compression::None),
            ("gzip", Compression::Gzip),
            ("zstd", Compression::Zstd),
        ];
        (self.choice("compression", name, &compressions)).unwrap_or_default()
    }

    /// The endpoint is not kept as a secret, so it must not hold one.
    fn s3_endpoint(&mut self, destination: &Secret) -> Option<String> {
        if destination.is_empty() {
            return None;
        }
        match parse_http_url(destination) {
            Ok(text) if text.contains(['@', '?']) => self.error(
                "destination",
                "an S3 URL cannot hold a user, a password or a query",
                "remove them; keys go in `accessKey` and `secretKey`",
            ),
            Ok(text) => return Some(text),
            Err(cause) => self.error("destination", cause, URL_MEND),
        }
        None
    }

    /// These values become parts of host names, paths and headers.
    pub(super) fn aws_word(&mut self, field: &str, word: &str, mend: &str) {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        if word.len() > 255 || word.starts_with('.') || !word.bytes().all(is_allowed) {
            self.error(field, format!("{} is not a valid name", quote(word)), mend);
        }
    }

    pub(super) fn aws_keys(&mut self, access_key: &Secret, secret_key: &Secret, has_secret: bool) {
        const MEND: &str = "give both `accessKey` and `secretKey`, or a `secretRef`";
        let keys = [("accessKey", access_key), ("secretKey", secret_key)];
        if !has_secret && keys.iter().all(|(_, key)| key.is_empty()) {
            self.require_admin("accessKey", "use the node's own credentials", MEND);
            return;
        }
        for (field, key) in keys {
            let key = key.expose();
            if !has_secret {
                self.require(field, key, MEND);
            }
            self.one_line(field, key);
        }
    }

    fn s3_tags(&mut self, tags: &BTreeMap<String, String>) {
        if tags.len() > MAX_TAGS {
            let cause = format!("there are {} tags, and S3 allows {MAX_TAGS}", tags.len());
            self.error("tags", cause, "remove some");
        }
        let fits = |(key, value): (&String, &String)| {
            (1..=MAX_TAG_KEY_CHARS).contains(&key.chars().count())
                && value.chars().count() <= MAX_TAG_VALUE_CHARS
        };
        if !tags.iter().all(fits) {
            let mend = format!(
                "use 1 to {MAX_TAG_KEY_CHARS} characters in a key and at most {MAX_TAG_VALUE_CHARS} in a value"
            );
            self.error("tags", "a tag has a length that S3 refuses", mend);
        }
    }
}
