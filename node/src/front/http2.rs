//! Speaking HTTP/2 with one client, by way of hyper.

use std::{
    convert::Infallible,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, future::Either};
use http::{Request, Response};
use http_body::{Frame, SizeHint};
use hyper::{body::Incoming, server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    time::timeout,
};

use super::{
    cork::Cork,
    dispatch::dispatch,
    listener::ConnectionContext,
    socket::{Activity, ClientStream, Socket, Working},
};
use crate::{
    cluster::OpenTransfer,
    message::{body::Body, body_error::BodyError},
    service::{Client, ClientResponse, Delivery, Reply, Service},
};

const STREAMS: u32 = 256;
/// At a stop, a client that has sent nothing for so long is taken to have finished.
const SILENCE: Duration = Duration::from_secs(5);

/// A response's body, counted as it goes.
struct Outgoing {
    body: Body,
    activity: Arc<Activity>,
    delivery: Delivery,
    /// Held while the body, and not the client, is what is being waited for.
    working: Option<Working>,
    /// A failure is held back for one turn, in which hyper sends what came before it.
    error: Option<BodyError>,
    _transfer: Option<OpenTransfer>,
}

pub(super) async fn serve<T: ClientStream>(context: ConnectionContext, socket: Socket<T>) {
    let ConnectionContext { service, client, activity, limits, mut stopping } = context;
    let handler = service_fn(move |request: Request<Incoming>| {
        let request = request.map(|body| Body::incoming(body, limits.body_timeout.0, ()));
        respond(service, &client, activity.clone(), request).map(Ok::<_, Infallible>)
    });
    // Above Shoal's own limits, which are the ones that name themselves.
    let head_size = 2 * (limits.header_size.0 + limits.url_length.0);
    let mut builder = http2::Builder::new(TokioExecutor::new());
    builder.max_header_list_size(head_size as u32).max_concurrent_streams(STREAMS);

    let cork = Cork::new(socket);
    let mut connection = Box::pin(builder.serve_connection(TokioIo::new(cork.clone()), handler));
    if stopping.unless(cork.around(connection.as_mut())).await.is_none() {
        connection.as_mut().graceful_shutdown();
        cork.around(connection.as_mut()).await;
        read_until_silent(cork).await;
    }
}

/// A client acknowledges what it reads. To a closed socket that means a reset, and the end of the
/// last response, which the kernel still holds, would be lost. The stop's own timeout bounds this.
async fn read_until_silent(mut client: impl AsyncRead + Unpin) {
    let mut frames = [0; 256];
    while let Ok(Ok(1..)) = timeout(SILENCE, client.read(&mut frames)).await {}
}

fn respond(
    service: &'static Service,
    client: &Arc<Client>,
    activity: Arc<Activity>,
    request: Request<Body>,
) -> impl Future<Output = Response<Outgoing>> + use<> {
    let (head, body) = request.into_parts();
    let mut delivery = Delivery::new(service, client, &head);
    let (answer, working) = match dispatch(service, client, head, body) {
        Reply::Verbatim(hit) => {
            (Either::Left(std::future::ready(service.finish(hit.into_response()))), None)
        }
        Reply::Now(answer) => (Either::Left(std::future::ready(answer)), None),
        Reply::Later(answer) => (Either::Right(answer), Some(activity.work())),
    };
    answer.map(move |ClientResponse { message, tier }| {
        drop(working);
        delivery.begin(message.status(), tier);
        message.map(|body| {
            let _transfer = OpenTransfer::of(body.left());
            Outgoing { body, activity, delivery, working: None, error: None, _transfer }
        })
    })
}

impl http_body::Body for Outgoing {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let this = self.get_mut();
        if let Some(error) = this.error.take() {
            return Poll::Ready(Some(Err(error)));
        }
        let Poll::Ready(next) = this.body.poll_next_unpin(cx) else {
            this.working.get_or_insert_with(|| this.activity.work());
            return Poll::Pending;
        };
        this.working = None;
        match next.transpose() {
            Ok(piece) => {
                this.delivery.count(piece.as_ref().map_or(0, |piece| piece.len() as u64));
                Poll::Ready(piece.map(|piece| Ok(Frame::data(piece))))
            }
            Err(error) => {
                this.error = Some(error);
                cx.waker().wake_by_ref();
                Poll::Pending
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.left() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        http_body::Body::size_hint(&self.body)
    }
}
