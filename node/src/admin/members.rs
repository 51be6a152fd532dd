//! Changing who is in the cluster, and what they run with.

use std::time::Duration;

use futures_util::future::join_all;
use http::StatusCode;
use shoal_api::{AddRequest, DrainProgress, DrainRequest, ReloadRequest, Reloaded};
use shoal_membership::Member;
use tokio::time::timeout;

use super::{
    command::Command,
    routes::bad_request,
    status::{by_name, describe},
};
use crate::{node::Node, refusal::HttpError};

const TIMEOUT: Duration = Duration::from_secs(10);

/// The member that an operator means by a name or an id.
pub(super) fn find(node: &Node, name: &str) -> Result<Member, HttpError> {
    let view = node.membership.view();
    let members = by_name(&view);
    let matches = |member: &&&Member| member.profile.name == name || member.id.to_string() == name;
    match members.iter().filter(matches).collect::<Vec<_>>()[..] {
        [&only] => Ok(only.clone()),
        [] => {
            let names: Vec<_> = members.iter().map(|member| member.profile.name.as_str()).collect();
            let reason = format!("there is no node named {name:?}; there are {}", names.join(", "));
            Err(HttpError::new(StatusCode::NOT_FOUND, reason))
        }
        _ => Err(conflict(format!(
            "several nodes are named {name:?}; use the id that `members` shows"
        ))),
    }
}

pub(super) async fn add(
    node: &'static Node,
    request: AddRequest,
) -> Result<shoal_api::Member, HttpError> {
    let peer = request.peer.trim();
    let addrs: Vec<_> = (tokio::net::lookup_host(peer).await)
        .map_err(|error| {
            bad_request(format!("{peer:?} is not a peer address such as cache4:7946: {error}"))
        })?
        .collect();
    let before = node.membership.view();
    if let Some(member) =
        before.members().find(|member| member.is_up() && addrs.contains(&member.addr))
    {
        return Ok(describe(member));
    }
    let attempts = join_all(addrs.iter().map(|&addr| node.membership.introduce(addr))).await;
    if let Some(Err(error)) = attempts.first().filter(|_| attempts.iter().all(Result::is_err)) {
        return Err(conflict(format!(
            "cannot add {peer}: {error}; it must be running with this cluster's secret, and this \
             must be its --peer-listen address, which is UDP"
        )));
    }
    // It may advertise another address than the one that it was reached at.
    let is_new = |member: &Member| !before.member(member.id).is_some_and(Member::is_up);
    let joined =
        wait_for(node, |member| member.is_up() && (addrs.contains(&member.addr) || is_new(member)))
            .await;
    joined.ok_or_else(|| {
        conflict(format!("{peer} answered, but did not join; check its --advertise address"))
    })
}

pub(super) async fn drain(
    node: &'static Node,
    request: DrainRequest,
) -> Result<DrainProgress, HttpError> {
    let command = Command::Drain { force: request.force, bandwidth: request.bandwidth };
    command.on_member(node, &find(node, &request.node)?).await
}

pub(super) async fn undrain(
    node: &'static Node,
    name: &str,
) -> Result<shoal_api::Member, HttpError> {
    let member = find(node, name)?;
    Command::Undrain.on_member::<()>(node, &member).await?;
    let seen =
        wait_for(node, |other| other.id == member.id && other.profile.role.owns_keys()).await;
    Ok(seen.unwrap_or_else(|| describe(&member)))
}

pub(super) async fn remove(
    node: &'static Node,
    name: &str,
) -> Result<shoal_api::Member, HttpError> {
    let member = find(node, name)?;
    if member.is_up() {
        return Err(conflict(format!("{name} is not down; drain it and stop it first")));
    }
    Command::Forget(member.id).on_all::<()>(node, &node.membership.view()).await;
    Ok(describe(&member))
}

pub(super) async fn reload(
    node: &'static Node,
    request: ReloadRequest,
) -> Result<Vec<Reloaded>, HttpError> {
    let chosen = match &request.node {
        Some(name) => vec![find(node, name)?],
        None => {
            by_name(&node.membership.view()).into_iter().filter(|it| it.is_up()).cloned().collect()
        }
    };
    let reloads = chosen.into_iter().map(|member| async move {
        let outcome: Result<Vec<String>, _> = Command::Reload.on(node, member.id).await;
        Reloaded {
            name: member.profile.name,
            error: outcome.clone().err(),
            needs_restart: outcome.unwrap_or_default(),
        }
    });
    Ok(join_all(reloads).await)
}

async fn wait_for(node: &Node, wanted: impl Fn(&Member) -> bool) -> Option<shoal_api::Member> {
    let mut changes = node.membership.changes();
    let appears = async {
        loop {
            if let Some(member) = node.membership.view().members().find(|member| wanted(member)) {
                return Some(describe(member));
            }
            changes.changed().await.ok()?;
        }
    };
    timeout(TIMEOUT, appears).await.ok()?
}

pub(super) fn conflict(reason: String) -> HttpError {
    HttpError::new(StatusCode::CONFLICT, reason)
}
