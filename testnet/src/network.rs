//! Hosts in network namespaces, joined by a bridge that has one of its own.
//!
//! Each namespace lives only as long as a process that holds it, so nothing is ever left behind, and
//! the machine's own network is never touched.

use std::{fs::File, net::Ipv4Addr, os::fd::AsFd, process::Command};

use anyhow::Result;
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use shoal_api::Bandwidth;

use crate::{
    Addresses, Plan, Process,
    namespace::{self, run},
};

/// Hosts are numbered from 1. Faults affect only what passes between peers.
pub struct Network {
    hosts: Vec<Process>,
    _hub: Process,
}

impl Network {
    /// The address of the bridge, where clients and origins are.
    pub const HUB: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 254);

    /// Moves the calling thread onto the bridge for good, so the runtime must have only that thread.
    ///
    /// Fails without the privilege to make namespaces, or without iproute2 and nftables.
    pub async fn enter(hosts: usize) -> Result<Self> {
        let tools = "ip link add bridge0 type bridge && nft add table inet faults";
        run(Command::new("unshare").arg("--net"), tools)?;
        let hub = namespace::hold("--net").await?;
        let mut network = Vec::new();
        let door = File::open(format!("/proc/{}/ns/net", hub.id()))?;
        move_into_link_name_space(door.as_fd(), Some(LinkNameSpaceType::Network))?;
        let bridge = format!("ip link add hub type bridge; ip addr add {}/24 dev hub", Self::HUB);
        run(&mut Command::new("env"), &format!("{bridge}; ip link set hub up; ip link set lo up"))?;

        for number in 1..=hosts {
            let host = network.push_mut(namespace::hold("--net").await?).id();
            let ip = Self::ip(number);
            let cable = format!("ip link add port{number} type veth peer name eth0 netns {host}");
            run(
                &mut Command::new("env"),
                &format!("{cable}; ip link set port{number} master hub up"),
            )?;
            run(
                &mut inside(host),
                &format!("ip addr add {ip}/24 dev eth0; ip link set eth0 up; ip link set lo up"),
            )?;
        }
        Ok(Self { hosts: network, _hub: hub })
    }

    /// Puts each node on the host with its number.
    pub fn host(&self, plan: Plan) -> Plan {
        let enter = |host: &Process| {
            ["nsenter", "--net", "--target", &host.id().to_string()].map(String::from).into()
        };
        plan.at(|number| Addresses::on(Self::ip(number)))
            .each_through(self.hosts.iter().map(enter).collect())
    }

    /// Limits what each host sends, TCP included.
    pub fn cap(&self, Bandwidth(rate): Bandwidth) -> Result<()> {
        let script =
            format!("tc qdisc replace dev eth0 root tbf rate {rate}bps burst 128kb latency 30ms");
        self.hosts.iter().try_for_each(|host| run(&mut inside(host.id()), &script).map(drop))
    }

    /// `host` hears nothing from `others`.
    pub fn deafen(&self, host: usize, others: &[usize]) -> Result<()> {
        let sources: Vec<_> = others.iter().map(|&other| Self::ip(other).to_string()).collect();
        self.drop_at(host, &format!("ip saddr {{ {} }}", sources.join(", ")))
    }

    /// No packet passes between `side` and the other hosts.
    pub fn partition(&self, side: &[usize]) -> Result<()> {
        let rest: Vec<_> = (1..=self.hosts.len()).filter(|host| !side.contains(host)).collect();
        side.iter().try_for_each(|&host| self.deafen(host, &rest))?;
        rest.iter().try_for_each(|&host| self.deafen(host, side))
    }

    pub fn lose(&self, percent: u32) -> Result<()> {
        let hub = Self::HUB;
        (1..=self.hosts.len()).try_for_each(|host| {
            self.drop_at(host, &format!("ip saddr != {hub} numgen random mod 100 < {percent}"))
        })
    }

    /// Drops the TCP between peers, as a firewall might, and lets their QUIC pass.
    pub fn block_bulk_path(&self) -> Result<()> {
        let which = format!("ip saddr != {} meta l4proto tcp", Self::HUB);
        (1..=self.hosts.len()).try_for_each(|host| self.drop_at(host, &which))
    }

    /// Ends every fault, and returns the number of packets that they dropped.
    pub fn heal(&self) -> Result<u64> {
        let mut dropped = 0;
        for host in &self.hosts {
            let rules = run(&mut inside(host.id()), "nft list ruleset; nft flush ruleset")?;
            let counts =
                rules.split("counter packets ").skip(1).filter_map(|rest| rest.split(' ').next());
            dropped += counts.flat_map(str::parse::<u64>).sum::<u64>();
        }
        Ok(dropped)
    }

    fn drop_at(&self, host: usize, which: &str) -> Result<()> {
        let chain = format!("type filter hook input priority 0; iif != lo {which} counter drop;");
        let script = format!("nft 'table inet faults {{ chain input {{ {chain} }}; }}'");
        run(&mut inside(self.hosts[host - 1].id()), &script).map(drop)
    }

    fn ip(host: usize) -> Ipv4Addr {
        Ipv4Addr::new(10, 77, 0, host as u8)
    }
}

fn inside(holder: u32) -> Command {
    namespace::inside("--net", holder)
}
