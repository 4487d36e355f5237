//! Who signs a request to AWS.

use crate::Secret;

object! {
    /// An IAM role to assume.
    pub struct Role {
        /// The role's ARN. It is assumed with the rule's keys, or an administrator's with the agent's identity.
        pub arn: String,
        /// What the role's trust policy expects as `sts:ExternalId`.
        pub external_id: String,
        /// The URL of the token service. AWS's own for the region if omitted.
        pub destination: Secret,
    }
}

object! {
    /// A login to AWS. Without keys, an administrator's sink uses the agent's own identity.
    pub struct Aws {
        /// The AWS region.
        pub region: String,
        /// The access key's ID.
        pub access_key: Secret,
        /// The secret access key.
        pub secret_key: Secret,
        /// The token that comes with temporary keys.
        pub session_token: Secret,
        /// A role to assume.
        pub role: Option<Role>,
    }
}
