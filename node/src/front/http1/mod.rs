//! Speaking HTTP/1 with one client: read a head, get the answer, write it, and again.
//!
//! This is not hyper's server, which takes as long over a hit as all the rest of Shoal does, and
//! has no `sendfile`.

mod framing;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod output;
mod request;
mod response;
mod sending;
mod upload;

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::BytesMut;
use http::{Response, StatusCode};
use hyper::upgrade::OnUpgrade;
use output::Output;
use request::{Head, HeadReader};
use response::ResponseStyle;
use shoal_api::Span;
use tokio::{
    io::AsyncWriteExt,
    time::{sleep, timeout},
};
use tokio_util::io::poll_read_buf;
use upload::Upload;

use super::{
    dispatch::dispatch,
    linger::{close_after_upload, lingering_close},
    listener::ConnectionContext,
    socket::{ClientStream, Socket},
    tunnel::tunnel,
};
use crate::{
    base::metrics::METRICS,
    cluster::OpenTransfer,
    message::{
        body::Body,
        error::HttpError,
        interim::{Final, Next},
    },
    service::{ClientResponse, Delivery, Pending, Reply},
};

/// Room that is made for one read, of heads and of bodies.
pub(super) const HEAD_READ: usize = 4 << 10;
const BODY_READ: usize = 64 << 10;
/// A client that has shut down its sending side may still be reading, or may have gone. Only a
/// write can tell, so it counts as gone if there is nothing to write for this long.
const HALF_CLOSED_TIMEOUT: Duration = Duration::from_secs(5);

struct Connection<T> {
    context: ConnectionContext,
    socket: Socket<T>,
    heads: HeadReader,
    input: BytesMut,
    output: Output,
    /// The request's body, until all of it has been read.
    upload: Option<Upload>,
}

/// Why a connection carries no further request.
enum End {
    /// Its last response is complete.
    Done,
    /// The client has gone or has timed out, or a response has visibly broken off.
    Cut,
    /// A response has broken off that only the connection's end delimits.
    Reset,
    Refused(HttpError),
    Upgraded(OnUpgrade),
}

/// `input` has been read from the socket already.
pub(super) async fn serve<T: ClientStream>(
    context: ConnectionContext,
    socket: Socket<T>,
    input: BytesMut,
) {
    let heads = HeadReader::new(&context.limits);
    let mut connection =
        Connection { context, socket, heads, input, output: Output::default(), upload: None };
    let end = loop {
        if let Err(end) = connection.exchange().await {
            break end;
        }
    };
    Box::pin(connection.close(end)).await;
}

impl<T: ClientStream> Connection<T> {
    async fn exchange(&mut self) -> Result<(), End> {
        let Head { parts, framing, mut style, expects_continue } = self.read_head().await?;
        let service = self.context.service;
        let client = &self.context.client;
        let mut delivery = Delivery::new(service, client, &parts);
        let mut body = Body::EMPTY;
        if let Some(framing) = framing {
            let time_limit = self.context.limits.body_timeout.0;
            let (upload, uploaded) = Upload::begin(framing, expects_continue, time_limit);
            self.upload = Some(upload);
            body = uploaded;
        } else if expects_continue {
            // Java's client waits for this even if its body is empty.
            self.output.text().extend_from_slice(upload::CONTINUE);
        }

        let answer = match dispatch(service, client, parts, body) {
            Reply::Verbatim(hit) => {
                style.keeps_alive &= !service.lifecycle.is_stopping();
                self.send_verbatim(hit, style, delivery).await?;
                return style.keeps_alive.then_some(()).ok_or(End::Done);
            }
            Reply::Now(answer) => answer,
            Reply::Later(pending) => self.wait_for_response(pending).await?,
        };
        delivery.begin(answer.message.status(), answer.tier);
        let may_go_on = self.upload.as_mut().is_none_or(|upload| upload.answer(&mut self.input));
        style.keeps_alive &= may_go_on && !service.lifecycle.is_stopping();
        self.respond(answer.message, style, delivery).await
    }

    async fn wait_for_response(&mut self, pending: Pending) -> Result<ClientResponse, End> {
        let Pending { response, mut interims } = pending;
        let mut response = Final::new(response);
        loop {
            match self.wait_for(interims.next_before(&mut response)).await? {
                Next::Interim(interim) => {
                    response::write_interim(&interim, self.output.text());
                    self.flush().await?;
                }
                Next::Final(response) => return Ok(response),
            }
        }
    }

    async fn read_head(&mut self) -> Result<Head, End> {
        if self.input.is_empty() {
            let Self { context, socket, input, .. } = self;
            let begun = poll_fn(|cx| poll_read(socket, cx, input, HEAD_READ));
            context.stopping.unless(begun).await.ok_or(End::Done)??;
        }
        match self.heads.read(&mut self.input)? {
            Some(head) => Ok(head),
            None => Box::pin(self.read_rest_of_head()).await,
        }
    }

    async fn read_rest_of_head(&mut self) -> Result<Head, End> {
        let Self { context, socket, input, heads, .. } = self;
        let rest = async {
            // Empty lines between requests are no head, and are not timed as one.
            while input.is_empty() {
                poll_fn(|cx| poll_read(socket, cx, input, HEAD_READ)).await?;
                if let Some(head) = heads.read(input)? {
                    return Ok(head);
                }
            }
            let lines = async {
                loop {
                    poll_fn(|cx| poll_read(socket, cx, input, HEAD_READ)).await?;
                    if let Some(head) = heads.read(input)? {
                        return Ok(head);
                    }
                }
            };
            let Span(time_limit) = context.limits.header_timeout;
            let late = |_| {
                HttpError::limit(StatusCode::REQUEST_TIMEOUT, "header_timeout", Span(time_limit))
            };
            timeout(time_limit, lines).await.map_err(late)?
        };
        context.stopping.unless(rest).await.ok_or(End::Done)?
    }

    async fn respond(
        &mut self,
        response: Response<Body>,
        mut style: ResponseStyle,
        mut delivery: Delivery,
    ) -> Result<(), End> {
        let (mut head, body) = response.into_parts();
        let delimiter = response::write_head(&head, body.left(), &mut style, self.output.text());
        let origin = head.extensions.remove().filter(|_| head.status.is_informational());
        drop(head);
        let _transfer = OpenTransfer::of(body.left());
        self.send_body(body, delimiter, &mut delivery).await?;
        self.flush().await?;
        drop(delivery);

        if let Some(origin) = origin {
            return Err(End::Upgraded(origin));
        }
        // An origin may answer early, and still read on.
        if self.upload.is_some() {
            self.finish_upload().await?;
        }
        style.keeps_alive.then_some(()).ok_or(End::Done)
    }

    async fn finish_upload(&mut self) -> Result<(), End> {
        let ended = poll_fn(|cx| {
            self.feed_upload(cx);
            let ended = self.upload.as_mut().and_then(|upload| upload.has_ended(&mut self.input));
            ended.map_or_else(|| self.socket.poll_timeout(cx).map(|_| false), Poll::Ready)
        });
        ended.await.then(|| self.upload = None).ok_or(End::Done)
    }

    /// Waits on Shoal. Meanwhile what is ready goes out, the upload comes in, and a hang-up counts.
    async fn wait_for<R>(&mut self, work: impl Future<Output = R>) -> Result<R, End> {
        let mut work = pin!(work);
        let mut working = None;
        let mut half_closed = None;
        poll_fn(|cx| {
            if let Poll::Ready(done) = work.as_mut().poll(cx) {
                return Poll::Ready(Ok(done));
            }
            working.get_or_insert_with(|| self.context.activity.work());
            self.feed_upload(cx);
            let _ = self.output.poll_flush(cx, &mut self.socket)?;
            if half_closed.is_none()
                && self.input.is_empty()
                && self.upload.as_ref().is_none_or(Upload::is_complete)
            {
                match ready!(poll_read(&mut self.socket, cx, &mut self.input, HEAD_READ)) {
                    Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                        half_closed = Some(Box::pin(sleep(HALF_CLOSED_TIMEOUT)));
                    }
                    read => read?,
                }
            }
            match &mut half_closed {
                Some(timer) => timer.as_mut().poll(cx).map(|()| Err(End::Cut)),
                None => Poll::Pending,
            }
        })
        .await
    }

    /// Waits on the client, which may not read before it has sent all that it has.
    async fn flush(&mut self) -> io::Result<()> {
        poll_fn(|cx| {
            self.feed_upload(cx);
            self.output.poll_flush(cx, &mut self.socket)
        })
        .await
    }

    fn feed_upload(&mut self, cx: &mut Context<'_>) {
        let Self { upload: Some(upload), socket, input, output, .. } = self else { return };
        upload.feed(cx, input, output, |cx, input| {
            poll_read(socket, cx, input, BODY_READ).map_ok(|()| socket.note_progress())
        });
    }

    async fn close(mut self, end: End) {
        match end {
            End::Done if self.input.is_empty() && self.upload.is_none() => {
                let _ = self.socket.shutdown().await;
            }
            End::Done if self.upload.is_some() => {
                self.context.stopping.unless(close_after_upload(&mut self.socket)).await;
            }
            End::Done => lingering_close(&mut self.socket, &[]).await,
            End::Cut => {}
            End::Reset => self.socket.reset_on_close(),
            End::Refused(error) => {
                METRICS.refused.add(1);
                lingering_close(&mut self.socket, &error.to_http1()).await;
            }
            End::Upgraded(origin) => {
                let time_limit = self.context.limits.stream_timeout.0;
                let open =
                    tunnel(self.socket.into_inner(), self.input.freeze(), origin, time_limit);
                self.context.stopping.unless(open).await;
            }
        }
    }
}

/// The end of the stream is an error.
fn poll_read<T: ClientStream>(
    socket: &mut Socket<T>,
    cx: &mut Context<'_>,
    input: &mut BytesMut,
    room: usize,
) -> Poll<io::Result<()>> {
    if input.capacity() - input.len() < room / 2 {
        input.reserve(room);
    }
    Poll::Ready(match ready!(poll_read_buf(Pin::new(socket), cx, input))? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(()),
    })
}

impl From<io::Error> for End {
    fn from(_: io::Error) -> Self {
        Self::Cut
    }
}

impl From<HttpError> for End {
    fn from(error: HttpError) -> Self {
        Self::Refused(error)
    }
}
