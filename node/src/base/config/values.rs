//! The kinds of value that settings have, beyond numbers and text.

use std::{
    net::{IpAddr, SocketAddr, ToSocketAddrs},
    str::FromStr,
};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use shoal_storage::{CopyBudget, Policy};

/// An address to listen on or to be reached at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Address(pub(crate) SocketAddr);

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let found = text.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
        let wrong = || format!("{text:?} is not an address such as 127.0.0.1:8080 or [::]:8080");
        found.map(Self).ok_or_else(wrong)
    }
}

/// `HOST:PORT`, where the name need not resolve yet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Seed(pub(crate) String);

impl TryFrom<String> for Seed {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let is_name = |host: &str| !host.is_empty() && !host.contains(['/', ':', ' ']);
        let named = (text.rsplit_once(':'))
            .is_some_and(|(host, port)| is_name(host) && port.parse::<u16>().is_ok());
        if named || text.parse::<SocketAddr>().is_ok() {
            Ok(Self(text))
        } else {
            Err(format!("{text:?} is not a peer address such as cache1.example.org:7946"))
        }
    }
}

/// One address, or a CIDR range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Network(IpNet);

impl Network {
    pub(crate) fn any_contains(networks: &[Self], address: IpAddr) -> bool {
        networks.iter().any(|network| network.0.contains(&address))
    }
}

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let parsed = text.parse().or_else(|_| IpAddr::from_str(&text).map(IpNet::from));
        parsed
            .map(Self)
            .map_err(|_| format!("{text:?} is not an address or a range like 10.0.0.0/8"))
    }
}

/// A percentage, or `unlimited`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "toml::Value", into = "String")]
pub(crate) struct Budget(pub(crate) CopyBudget);

impl TryFrom<toml::Value> for Budget {
    type Error = String;

    /// A number too, so that its error says what is wanted.
    fn try_from(value: toml::Value) -> Result<Self, String> {
        value.as_str().map_or_else(|| value.to_string().parse(), str::parse).map(Self)
    }
}

impl From<Budget> for String {
    fn from(Budget(budget): Budget) -> Self {
        budget.to_string()
    }
}

macro_rules! choice {
    ($name:ident: $($variant:ident),+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(rename_all = "lowercase")]
        pub(crate) enum $name { $($variant),+ }
    };
}

choice!(Eviction: S3fifo, Lru, Gdsf);
choice!(BulkPath: Quic, Tcp);
choice!(ReadYourWrites: Node, Client);
choice!(Query: Keep, Sort, Ignore);
choice!(Cookies: Pass, Strip, Bypass);
choice!(Preset: Apt, Pypi, Npm, Cargo, Oci, Huggingface, Maven, Go, Rpm, Conda);
choice!(AccessFormat: Combined, Json);
choice!(LogFormat: Text, Json);
choice!(LogLevel: Error, Warn, Info, Debug);

impl From<Eviction> for Policy {
    fn from(eviction: Eviction) -> Self {
        match eviction {
            Eviction::S3fifo => Self::S3Fifo,
            Eviction::Lru => Self::Lru,
            Eviction::Gdsf => Self::Gdsf,
        }
    }
}
