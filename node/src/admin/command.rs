//! Having a command carried out: by this node, by one peer, or by every member.

use std::time::Duration;

use futures_util::future::join_all;
use serde::{Serialize, de::DeserializeOwned};
use shoal_membership::{Member, NodeId, Role, View};

use super::{Admin, prefetch::PrefetchError, reload::ReloadError};
use crate::{
    base::disk_threads::DiskHung,
    cache::DrainError,
    cluster::{PeerError, RoleNotSaved, members_by_name},
    message::error::HttpError,
    model::Command,
};

/// Its text is a sentence about the node that was to carry the command out.
#[derive(Debug, thiserror::Error)]
pub(crate) enum CommandError {
    #[error("it runs a release that does not know this command")]
    Unknown,
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error(transparent)]
    DiskHung(#[from] DiskHung),
    #[error("cannot read its disk: {0}")]
    Disk(#[from] shoal_storage::Error),
    #[error(transparent)]
    Prefetch(#[from] PrefetchError),
    #[error(transparent)]
    Drain(#[from] DrainError),
    #[error(transparent)]
    Role(#[from] RoleNotSaved),
    #[error(transparent)]
    Reload(#[from] ReloadError),
    /// One of the above, in a peer's own words.
    #[error("{0}")]
    OnPeer(String),
    #[error(transparent)]
    Unreachable(PeerError),
}

impl Admin {
    /// Has one node carry out a command, which may be this one.
    pub(super) async fn run_on<T: DeserializeOwned>(
        &'static self,
        id: NodeId,
        command: &Command,
    ) -> Result<T, CommandError> {
        let timeout = match command {
            // One object may be as large as the disk.
            Command::Verify(_) | Command::Prefetch(_) => Duration::from_secs(6 * 3600),
            _ => Duration::from_secs(10),
        };
        let json = serde_json::to_vec(command)?;
        let answer = if id == self.cluster.id {
            self.execute_here(&json).await?
        } else {
            self.cluster.send_command(id, json, timeout).await?
        };
        Ok(serde_json::from_slice(&answer)?)
    }

    pub(super) async fn run_on_member<T: DeserializeOwned>(
        &'static self,
        member: &Member,
        command: &Command,
    ) -> Result<T, HttpError> {
        let name = &member.profile.name;
        if !member.is_up() {
            return Err(HttpError::conflict(format!(
                "{name} is down; start it, or forget it with `remove`"
            )));
        }
        self.run_on(member.id, command)
            .await
            .map_err(|error| HttpError::conflict(format!("{name}: {error}")))
    }

    /// The answer of every member, in the order of their names.
    pub(super) async fn run_on_all<T: DeserializeOwned>(
        &'static self,
        view: &View,
        command: &Command,
    ) -> Vec<(Member, Result<T, CommandError>)> {
        let members = members_by_name(view).into_iter().cloned();
        join_all(members.map(|member| async move {
            let answer = self.run_on(member.id, command).await;
            (member, answer)
        }))
        .await
    }

    pub(crate) async fn execute_here(&'static self, json: &[u8]) -> Result<Vec<u8>, CommandError> {
        fn answer(value: impl Serialize) -> Result<Vec<u8>, CommandError> {
            Ok(serde_json::to_vec(&value)?)
        }
        let disks = self.cache.disks;
        match serde_json::from_slice(json).map_err(|_| CommandError::Unknown)? {
            Command::Report => answer(self.report().await),
            Command::Activity => answer(self.activity_here().await),
            Command::Holds(key) => answer(self.holds(key).await),
            Command::List(filter) => answer(disks.bulk(move || self.list_here(&filter)).await??),
            Command::Verify(after) => answer(disks.bulk(move || self.verify_here(after)).await??),
            Command::Prefetch(request) => answer(self.prefetch_here(&request).await?),
            Command::Drain { force, bandwidth } => {
                self.cache.begin_drain(force, bandwidth).await?;
                answer(self.cache.drain_progress())
            }
            Command::DrainProgress => answer(self.cache.drain_progress()),
            Command::Undrain if self.cluster.role().owns_keys() => answer(()),
            Command::Undrain => answer(self.cluster.take_role(Role::Warming).await?),
            Command::Forget(id) => {
                self.cluster.membership.forget(id).await;
                answer(())
            }
            Command::Reload => answer(self.reload_here().await?),
            Command::KeepLinks(links) => {
                let settings = self.settings.load();
                links.into_iter().for_each(|link| settings.link_keys.issued.add(link));
                answer(())
            }
        }
    }
}

impl From<PeerError> for CommandError {
    fn from(error: PeerError) -> Self {
        match error {
            PeerError::Refused(reason) => Self::OnPeer(reason),
            other => Self::Unreachable(other),
        }
    }
}
