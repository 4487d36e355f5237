//! Checks the destinations that take whole objects.

use std::collections::BTreeMap;

use super::names::{URL_MEND, parse_http_url};
use super::{Checker, given};
use crate::resource::{BasicBucket, LocalDirectory, Naming, S3Bucket};
use crate::{Compression, Destination, Directory, GroupBy, Layout, S3Store, Secret, Store};

const MAX_TAGS: usize = 10;
const MAX_TAG_KEY_CHARS: usize = 128;
const MAX_TAG_VALUE_CHARS: usize = 256;

impl Checker<'_> {
    pub(super) fn s3_bucket(&mut self, bucket: &S3Bucket) -> Destination {
        // It is not kept as a secret, so it must not hold one.
        let keys = "`accessKey` and `secretKey`";
        let endpoint = given(
            self.service_url("destination", &bucket.destination, keys)
                .expose(),
        );
        if self.require("bucketName", &bucket.bucket_name, "name the bucket") {
            let mend = "give the bucket's name alone; a prefix goes in `pathTemplate`";
            self.aws_word("bucketName", &bucket.bucket_name, mend);
        }
        self.s3_tags(&bucket.tags);
        let key = |key: &Secret| (!key.is_empty()).then(|| key.clone());
        let styles = [("virtual", true), ("path", false)];
        let is_virtual_hosted = self.choice("addressing", &bucket.addressing, &styles);
        let mend = "write it like STANDARD_IA";
        self.aws_word("storageClass", &bucket.storage_class, mend);
        let store = S3Store {
            is_virtual_hosted: is_virtual_hosted.unwrap_or(endpoint.is_none()),
            endpoint,
            bucket: bucket.bucket_name.clone(),
            region: given(&bucket.region),
            access_key: key(&bucket.access_key),
            secret_key: key(&bucket.secret_key),
            secret_ref: self.secret_ref(bucket.secret_ref.as_ref()),
            tags: bucket.tags.clone(),
            checksums: bucket.checksums,
            session_token: bucket.session_token.clone(),
            role: bucket.role.clone(),
            tls: bucket.tls(),
            encryption: self.s3_encryption(bucket),
            kms_key: given(&bucket.kms_key),
            storage_class: given(&bucket.storage_class),
            conditional_writes: bucket.conditional_writes,
        };
        self.s3_access(&store);
        self.bucket(Store::S3(store), &bucket.naming())
    }

    /// Checks what a Secret may fill.
    pub(super) fn s3_access(&mut self, store: &S3Store) {
        let has_secret = store.secret_ref.is_some();
        self.aws_login(&store.login(), has_secret);
        self.tls_to(
            store.endpoint.as_deref().unwrap_or(""),
            &store.tls,
            has_secret,
        );
    }

    fn s3_encryption(&mut self, bucket: &S3Bucket) -> Option<String> {
        let (kind, key) = (&bucket.server_side_encryption, &bucket.kms_key);
        self.one_of(
            "serverSideEncryption",
            kind,
            &["AES256", "aws:kms", "aws:kms:dsse"],
        );
        self.aws_name("kmsKey", key);
        if kind == "AES256" && !key.is_empty() {
            let mend = "remove one of the two fields";
            self.error(
                "kmsKey",
                "`serverSideEncryption: AES256` takes no key",
                mend,
            );
        }
        given(kind).or((!key.is_empty()).then(|| "aws:kms".into()))
    }

    pub(super) fn basic_bucket(&mut self, bucket: &BasicBucket) -> Destination {
        let secret_ref = self.secret_ref(bucket.secret_ref.as_ref());
        let endpoint = self.basic_url(&bucket.destination, secret_ref.is_some());
        let tls = bucket.tls();
        self.tls_to(endpoint.expose(), &tls, secret_ref.is_some());
        self.bucket(
            Store::Basic {
                endpoint,
                secret_ref,
                tls,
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
