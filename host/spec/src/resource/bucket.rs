//! Destinations that take whole objects.

use std::collections::BTreeMap;

use super::{ModuleEntry, Role, SecretRef};
use crate::Secret;

/// The fields that every bucket has.
pub(crate) struct Naming<'a> {
    pub path_template: &'a str,
    pub path_module: Option<&'a ModuleEntry>,
    pub root_path: &'a str,
    pub time_layout: &'a str,
    pub encode_file_name: bool,
    pub compression: &'a str,
    pub group_by: &'a str,
}

/// Adds the shared fields to a struct. `serde(flatten)` would hide unknown fields.
macro_rules! bucket {
    ($(#[$meta:meta])* pub struct $name:ident { $($fields:tt)* }) => {
        object! {
            $(#[$meta])*
            pub struct $name {
                $($fields)*
                /// A Go template for an object's directory, starting with `/`.
                pub path_template: String,
                /// A module that gives the directory, in place of `pathTemplate`.
                pub path_module: Option<ModuleEntry>,
                /// Deprecated: the start of the default directory, `/` if omitted.
                pub root_path: String,
                /// Deprecated: the Go time layout in the default directory, `2006-01` if omitted.
                pub time_layout_of_sub_directory: String,
                /// Writes `%2B` for each `+` in an object's name.
                pub should_encode_file_name: Option<bool>,
                /// `none` (the default), `gzip` or `zstd`.
                pub compression: String,
                /// Whose lines share an object: `source` (the default), `namespace` or `rule`.
                pub group_by: String,
            }
        }

        impl $name {
            pub(crate) fn naming(&self) -> Naming<'_> {
                Naming {
                    path_template: &self.path_template,
                    path_module: self.path_module.as_ref(),
                    root_path: &self.root_path,
                    time_layout: &self.time_layout_of_sub_directory,
                    encode_file_name: self.should_encode_file_name == Some(true),
                    compression: &self.compression,
                    group_by: &self.group_by,
                }
            }
        }
    };
}

with_tls! {
    bucket;
    /// A bucket in S3 or a compatible store.
    pub struct S3Bucket {
        /// The server's URL; plain HTTP if it has no scheme. AWS itself if omitted.
        pub destination: Secret,
        /// The bucket.
        pub bucket_name: String,
        /// The region that requests are signed for.
        pub region: String,
        /// The access key's ID.
        pub access_key: Secret,
        /// The secret access key.
        pub secret_key: Secret,
        /// The token that comes with temporary keys.
        pub session_token: Secret,
        /// A role to assume.
        pub role: Option<Role>,
        /// A Secret that holds `accessKey` and `secretKey`, and perhaps `sessionToken` and certificates.
        pub secret_ref: Option<SecretRef>,
        /// At most 10 tags for each object.
        pub tags: BTreeMap<String, String>,
        /// Whether to send `x-amz-checksum-*` headers. By default, only to AWS itself.
        pub checksums: Option<bool>,
        /// `AES256`, `aws:kms` or `aws:kms:dsse`. The bucket's default if omitted, or `aws:kms` with a `kmsKey`.
        pub server_side_encryption: String,
        /// The ID, alias or ARN of the KMS key that encrypts each object.
        pub kms_key: String,
        /// Such as `STANDARD_IA`.
        pub storage_class: String,
        /// Where the bucket's name goes: `virtual` (the host; the default without `destination`) or `path`.
        pub addressing: String,
        /// False for a store that ignores `If-None-Match`, as Google's does. Every name then holds a hash.
        pub conditional_writes: Option<bool>,
    }
}

with_tls! {
    bucket;
    /// An HTTP server that takes each object as a multipart POST.
    pub struct BasicBucket {
        /// The URL that the directory and name are added to; plain HTTP if it has no scheme.
        pub destination: Secret,
        /// A Secret that holds `destination`, and perhaps certificates.
        pub secret_ref: Option<SecretRef>,
    }
}

bucket! {
    /// A folder on the node.
    pub struct LocalDirectory {
        /// The folder. A relative path starts at the agent's working directory.
        pub path: String,
    }
}
