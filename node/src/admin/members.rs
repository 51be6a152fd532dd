//! Who is in the cluster, and changing that.

use std::time::Duration;

use futures_util::future::join_all;
use http::StatusCode;
use shoal_api::{AddRequest, DrainProgress, DrainRequest, State};
use shoal_membership::{Liveness, Member, Role, View};
use tokio::time::timeout;

use super::Admin;
use crate::{cluster::members_by_name, message::error::HttpError, model::Command};

const TIMEOUT: Duration = Duration::from_secs(10);

impl Admin {
    /// The member that an operator means by a name or an id.
    pub(super) fn member_named(&self, name: &str) -> Result<Member, HttpError> {
        let view = self.cluster.membership.view();
        let members = members_by_name(&view);
        let matches =
            |member: &&&Member| member.profile.name == name || member.id.to_string() == name;
        match members.iter().filter(matches).collect::<Vec<_>>()[..] {
            [&only] => Ok(only.clone()),
            [] => {
                let names: Vec<_> =
                    members.iter().map(|member| member.profile.name.as_str()).collect();
                let reason =
                    format!("there is no node named {name:?}; there are {}", names.join(", "));
                Err(HttpError::new(StatusCode::NOT_FOUND, reason))
            }
            _ => Err(HttpError::conflict(format!(
                "several nodes are named {name:?}; use the id that `members` shows"
            ))),
        }
    }

    pub(super) async fn add(
        &'static self,
        request: AddRequest,
    ) -> Result<shoal_api::Member, HttpError> {
        let peer = request.peer.trim();
        let addrs: Vec<_> = (tokio::net::lookup_host(peer).await)
            .map_err(|error| {
                HttpError::bad_request(format!(
                    "{peer:?} is not a peer address such as cache4:7946: {error}"
                ))
            })?
            .collect();
        let before = self.cluster.membership.view();
        if let Some(member) =
            before.members().find(|member| member.is_up() && addrs.contains(&member.addr))
        {
            return Ok(describe_member(member));
        }
        let attempts =
            join_all(addrs.iter().map(|&addr| self.cluster.membership.introduce(addr))).await;
        if let Some(Err(error)) = attempts.first().filter(|_| attempts.iter().all(Result::is_err)) {
            return Err(HttpError::conflict(format!(
                "cannot add {peer}: {error}; it must be running with this cluster's secret, and this \
             must be its --peer-listen address, which is UDP"
            )));
        }
        // It may advertise another address than the one that it was reached at.
        let is_new = |member: &Member| !before.member(member.id).is_some_and(Member::is_up);
        let joined = self
            .wait_for_member(|member| {
                member.is_up() && (addrs.contains(&member.addr) || is_new(member))
            })
            .await;
        joined.ok_or_else(|| {
            HttpError::conflict(format!(
                "{peer} answered, but did not join; check its --advertise address"
            ))
        })
    }

    pub(super) async fn drain(
        &'static self,
        request: DrainRequest,
    ) -> Result<DrainProgress, HttpError> {
        let command = Command::Drain { force: request.force, bandwidth: request.bandwidth };
        self.run_on_member(&self.member_named(&request.node)?, &command).await
    }

    pub(super) async fn drain_progress(
        &'static self,
        name: &str,
    ) -> Result<Option<DrainProgress>, HttpError> {
        self.run_on_member(&self.member_named(name)?, &Command::DrainProgress).await
    }

    pub(super) async fn undrain(&'static self, name: &str) -> Result<shoal_api::Member, HttpError> {
        let member = self.member_named(name)?;
        self.run_on_member::<()>(&member, &Command::Undrain).await?;
        let seen = self
            .wait_for_member(|other| other.id == member.id && other.profile.role.owns_keys())
            .await;
        Ok(seen.unwrap_or_else(|| describe_member(&member)))
    }

    pub(super) async fn remove(&'static self, name: &str) -> Result<shoal_api::Member, HttpError> {
        let member = self.member_named(name)?;
        if member.is_up() {
            return Err(HttpError::conflict(format!(
                "{name} is not down; drain it and stop it first"
            )));
        }
        self.run_on_all::<()>(&self.cluster.membership.view(), &Command::Forget(member.id)).await;
        Ok(describe_member(&member))
    }

    async fn wait_for_member(&self, wanted: impl Fn(&Member) -> bool) -> Option<shoal_api::Member> {
        let mut changes = self.cluster.membership.changes();
        let appears = async {
            loop {
                if let Some(member) =
                    self.cluster.membership.view().members().find(|member| wanted(member))
                {
                    return Some(describe_member(member));
                }
                changes.changed().await.ok()?;
            }
        };
        timeout(TIMEOUT, appears).await.ok()?
    }
}

pub(super) fn describe_members(view: &View) -> Vec<shoal_api::Member> {
    members_by_name(view).into_iter().map(describe_member).collect()
}

pub(super) fn describe_member(member: &Member) -> shoal_api::Member {
    let profile = member.profile.clone();
    shoal_api::Member {
        state: match (member.liveness, profile.role) {
            (Liveness::Down, _) => State::Down,
            (Liveness::Suspect, _) => State::Suspect,
            (_, Role::Draining) => State::Draining,
            (_, Role::Drained) => State::Drained,
            (_, Role::Serving | Role::Warming) => State::Alive,
        },
        name: profile.name,
        id: member.id.to_string(),
        http: profile.url,
        peer: member.addr,
        zone: profile.zone,
        weight: profile.weight.get(),
    }
}
