//! Which addresses a tenant's destinations may lead to.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

/// Keeps tenants away from the node and its identity. Private addresses are open by default, since
/// most destinations have them.
///
/// Of the ranges that hold an address, the narrowest decides, so a wide `allow` never opens the
/// node or a metadata service by accident. Between equal ranges, `deny` beats `allow`, and `allow`
/// beats the built-in ones.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AddressPolicy {
    pub allow: Vec<IpNet>,
    pub deny: Vec<IpNet>,
    /// The addresses of the node and of the agent's own pod.
    pub node_addresses: Vec<IpAddr>,
    /// The API server's Service address and its endpoints.
    pub api_server: Vec<IpAddr>,
}

/// Why an address is closed to tenants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Forbidden {
    #[error("a loopback address")]
    Loopback,
    #[error("an unspecified address")]
    Unspecified,
    #[error("a link-local address")]
    LinkLocal,
    #[error("a multicast or broadcast address")]
    Multicast,
    #[error("a cloud metadata address")]
    Metadata,
    #[error("an address of this node")]
    Node,
    #[error("the Kubernetes API server")]
    ApiServer,
    #[error("on the administrator's deny list")]
    Denied,
}

const fn v4(octets: [u8; 4], prefix: u8) -> IpNet {
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::from_octets(octets)), prefix)
}

const fn v6(segments: [u16; 8], prefix: u8) -> IpNet {
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::from_segments(segments)), prefix)
}

const BUILT_IN: &[(IpNet, Forbidden)] = &[
    (v4([127, 0, 0, 0], 8), Forbidden::Loopback),
    (v6([0, 0, 0, 0, 0, 0, 0, 1], 128), Forbidden::Loopback),
    (v4([0, 0, 0, 0], 8), Forbidden::Unspecified),
    (v6([0; 8], 128), Forbidden::Unspecified),
    (v4([169, 254, 0, 0], 16), Forbidden::LinkLocal),
    (v6([0xfe80, 0, 0, 0, 0, 0, 0, 0], 10), Forbidden::LinkLocal),
    (v4([224, 0, 0, 0], 4), Forbidden::Multicast),
    (v4([255, 255, 255, 255], 32), Forbidden::Multicast),
    (v6([0xff00, 0, 0, 0, 0, 0, 0, 0], 8), Forbidden::Multicast),
    // Most clouds.
    (v4([169, 254, 169, 254], 32), Forbidden::Metadata),
    // AWS: task and pod credentials, and the range of their IPv6 forms.
    (v4([169, 254, 170, 0], 24), Forbidden::Metadata),
    (
        v6([0xfd00, 0xec2, 0, 0, 0, 0, 0, 0], 112),
        Forbidden::Metadata,
    ),
    // Google.
    (
        v6([0xfd20, 0xce, 0, 0, 0, 0, 0, 0x254], 128),
        Forbidden::Metadata,
    ),
    // Azure's host agent.
    (v4([168, 63, 129, 16], 32), Forbidden::Metadata),
    // Alibaba.
    (v4([100, 100, 100, 200], 32), Forbidden::Metadata),
    // Oracle.
    (v4([192, 0, 0, 192], 32), Forbidden::Metadata),
    (
        v6([0xfd00, 0xc1, 0, 0, 0, 0, 0xa9fe, 0xa9fe], 128),
        Forbidden::Metadata,
    ),
    // Akamai.
    (
        v6([0xfd00, 0xa9fe, 0xa9fe, 0, 0, 0, 0, 1], 128),
        Forbidden::Metadata,
    ),
    // Scaleway.
    (
        v6([0xfd00, 0x42, 0, 0, 0, 0, 0, 0x42], 128),
        Forbidden::Metadata,
    ),
];

impl AddressPolicy {
    /// Checks the address that a connection would be made to.
    pub fn check(&self, address: IpAddr) -> Result<(), Forbidden> {
        let address = address.to_canonical();
        self.check_one(address)?;
        embedded_v4(address).map_or(Ok(()), |inner| self.check_one(inner.into()))
    }

    fn check_one(&self, address: IpAddr) -> Result<(), Forbidden> {
        let host = |host: &IpAddr| IpNet::from(host.to_canonical());
        // In rising order of precedence: `max_by_key` keeps the last of equals.
        let ranges = (BUILT_IN.iter().map(|(range, why)| (*range, Err(*why))))
            .chain(
                self.node_addresses
                    .iter()
                    .map(|node| (host(node), Err(Forbidden::Node))),
            )
            .chain(
                self.api_server
                    .iter()
                    .map(|server| (host(server), Err(Forbidden::ApiServer))),
            )
            .chain(self.allow.iter().map(|range| (*range, Ok(()))))
            .chain(
                self.deny
                    .iter()
                    .map(|range| (*range, Err(Forbidden::Denied))),
            );
        let narrowest = ranges
            .filter(|(range, _)| range.contains(&address))
            .max_by_key(|(range, _)| range.prefix_len());
        narrowest.map_or(Ok(()), |(_, result)| result)
    }
}

/// The IPv4 address that a translator or tunnel would deliver to.
fn embedded_v4(address: IpAddr) -> Option<Ipv4Addr> {
    let IpAddr::V6(address) = address else {
        return None;
    };
    match address.segments() {
        [0, 0, 0, 0, 0, 0, 0, 0 | 1] => None,
        // The compatible and translated forms, NAT64's two prefixes, and 6to4.
        [0, 0, 0, 0, 0 | 0xffff, 0, high, low]
        | [0x64, 0xff9b, 0 | 1, _, _, _, high, low]
        | [0x2002, high, low, ..] => {
            Some(Ipv4Addr::from_bits(u32::from(high) << 16 | u32::from(low)))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::Forbidden::*;
    use super::*;

    fn list<T: std::str::FromStr<Err: std::fmt::Debug>>(text: &str) -> Vec<T> {
        text.split_whitespace()
            .map(|item| item.parse().unwrap())
            .collect()
    }

    #[track_caller]
    fn assert_results(policy: &AddressPolicy, cases: &[(&str, Result<(), Forbidden>)]) {
        for (addresses, result) in cases {
            for address in list(addresses) {
                assert_eq!(policy.check(address), *result, "{address}");
            }
        }
    }

    #[test]
    fn the_default_closes_the_node_in_every_spelling_and_leaves_private_ranges_open() {
        assert_results(
            &AddressPolicy::default(),
            &[
                (
                    "10.1.2.3 172.16.0.1 192.168.1.1 100.64.0.1 203.0.113.7",
                    Ok(()),
                ),
                (
                    "fd12::1 2001:db8::1 ::ffff:10.1.2.3 64:ff9b::203.0.113.7",
                    Ok(()),
                ),
                (
                    "127.0.0.1 127.255.0.9 ::1 ::ffff:127.0.0.1 ::127.0.0.1 2002:7f00:1::",
                    Err(Loopback),
                ),
                ("0.0.0.0 0.1.2.3 :: ::ffff:0.0.0.0", Err(Unspecified)),
                ("169.254.0.1 fe80::1 febf::1", Err(LinkLocal)),
                ("224.0.0.1 255.255.255.255 ff02::1", Err(Multicast)),
                (
                    "169.254.169.254 169.254.170.23 100.100.100.200 168.63.129.16",
                    Err(Metadata),
                ),
                ("fd00:ec2::254 fd00:ec2::23 fd20:ce::254", Err(Metadata)),
                (
                    "::ffff:169.254.169.254 ::ffff:0:a9fe:a9fe 64:ff9b::a9fe:a9fe 64:ff9b:1::a9fe:a9fe",
                    Err(Metadata),
                ),
            ],
        );
    }

    #[test]
    fn the_narrowest_range_decides() {
        let policy = AddressPolicy {
            allow: list(
                "0.0.0.0/0 10.0.0.0/16 10.9.9.9/32 10.0.0.6/32 127.0.0.0/8 169.254.0.0/16 192.168.0.0/16 ::1/128",
            ),
            deny: list("10.0.0.0/8 192.168.0.0/16 2001:db8::/32"),
            node_addresses: list("10.0.0.5 10.0.0.6 ::ffff:10.0.0.7 fd12::5"),
            api_server: list("10.0.0.1"),
        };
        assert_results(
            &policy,
            &[
                (
                    "10.0.1.1 10.9.9.9 10.0.0.6 127.0.0.1 ::1 169.254.20.10",
                    Ok(()),
                ),
                (
                    "10.1.0.1 ::ffff:10.1.0.1 192.168.1.1 2001:db8::1",
                    Err(Denied),
                ),
                ("10.0.0.5 ::ffff:10.0.0.5 10.0.0.7 fd12::5", Err(Node)),
                ("10.0.0.1 64:ff9b::10.0.0.1", Err(ApiServer)),
                ("169.254.169.254", Err(Metadata)),
                ("0.0.0.0", Err(Unspecified)),
            ],
        );
    }
}
