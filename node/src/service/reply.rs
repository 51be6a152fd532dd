//! What the service gives a front end for a request.

use futures_util::{FutureExt, future::BoxFuture};
use http::Response;

use super::Service;
use crate::{
    base::metrics::Tier,
    cache::Verbatim,
    message::{body::Body, interim::InterimReceiver},
};

pub(crate) enum Reply {
    /// A hit that a front end may send straight from its stored form.
    Verbatim(Verbatim),
    Now(ClientResponse),
    Later(Pending),
}

pub(crate) struct Pending {
    pub(crate) response: BoxFuture<'static, ClientResponse>,
    /// What the origin sends before its final response.
    pub(crate) interims: InterimReceiver,
}

/// A response that is ready for the wire.
pub(crate) struct ClientResponse {
    pub(crate) message: Response<Body>,
    pub(crate) tier: Tier,
}

impl Reply {
    /// Without informational responses.
    pub(super) fn later(response: impl Future<Output = ClientResponse> + Send + 'static) -> Self {
        Self::Later(Pending { response: Box::pin(response), interims: InterimReceiver::default() })
    }

    pub(super) async fn into_response(self, service: &Service) -> ClientResponse {
        match self {
            Self::Verbatim(hit) => service.finish(hit.into_response()),
            Self::Now(response) => response,
            Self::Later(pending) => pending.response.await,
        }
    }

    pub(super) fn map_body(
        self,
        service: &Service,
        change: impl FnOnce(Body) -> Body + Send + 'static,
    ) -> Self {
        let change = |response: ClientResponse| ClientResponse {
            message: response.message.map(change),
            tier: response.tier,
        };
        match self {
            Self::Verbatim(hit) => Self::Now(change(service.finish(hit.into_response()))),
            Self::Now(response) => Self::Now(change(response)),
            Self::Later(Pending { response, interims }) => {
                Self::Later(Pending { response: Box::pin(response.map(change)), interims })
            }
        }
    }
}
