//! Ordering a reload, of this node or of all, and remembering how the last one went.

use std::sync::Arc;

use futures_util::future::join_all;
use parking_lot::Mutex;
use shoal_api::{ReloadRequest, Reloaded};
use tokio::sync::{mpsc, oneshot};

use super::Admin;
use crate::{cluster::members_by_name, message::error::HttpError, model::Command};

/// Is sent the changed keys that need a restart.
pub(crate) type ReloadOrder = oneshot::Sender<Result<Vec<String>, ReloadError>>;

/// The old settings stay in force.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum ReloadError {
    #[error("{0:#}")]
    Refused(Arc<anyhow::Error>),
    #[error("it is stopping")]
    Stopping,
}

pub(super) struct Reloads {
    orders: mpsc::Sender<ReloadOrder>,
    pub(super) last_error: Mutex<Option<ReloadError>>,
}

impl Reloads {
    pub(super) fn new() -> (Self, mpsc::Receiver<ReloadOrder>) {
        let (orders, received) = mpsc::channel(1);
        (Self { orders, last_error: Mutex::new(None) }, received)
    }
}

impl Admin {
    /// Returns the changed keys that need a restart.
    pub(crate) async fn reload_here(&self) -> Result<Vec<String>, ReloadError> {
        let (order, outcome) = oneshot::channel();
        self.reloads.orders.send(order).await.map_err(|_| ReloadError::Stopping)?;
        outcome.await.unwrap_or(Err(ReloadError::Stopping))
    }

    /// For the status and the metrics.
    pub(crate) fn note_reload(&self, error: Option<ReloadError>) {
        *self.reloads.last_error.lock() = error;
    }

    pub(super) async fn reload(
        &'static self,
        request: ReloadRequest,
    ) -> Result<Vec<Reloaded>, HttpError> {
        let chosen = match &request.node {
            Some(name) => vec![self.member_named(name)?],
            None => members_by_name(&self.cluster.membership.view())
                .into_iter()
                .filter(|member| member.is_up())
                .cloned()
                .collect(),
        };
        let reloads = chosen.into_iter().map(|member| async move {
            let outcome = self.run_on::<Vec<String>>(member.id, &Command::Reload).await;
            Reloaded {
                name: member.profile.name,
                error: outcome.as_ref().err().map(ToString::to_string),
                needs_restart: outcome.unwrap_or_default(),
            }
        });
        Ok(join_all(reloads).await)
    }
}
