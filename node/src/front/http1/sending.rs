//! Sending a body by the cheapest way that it and the socket allow: `sendfile`, `splice`, or a copy.

use std::{future::poll_fn, io, ops::Range};

use futures_util::StreamExt;
use shoal_storage::BodyReader;

use super::{
    Connection, End,
    response::{self, Delimiter, ResponseStyle},
};
use crate::{cache::Verbatim, front::socket::ClientStream, message::body::Body, service::Delivery};

/// A file's part of up to this size goes out together with its head. For larger ones that was
/// measured to cost more than it saves.
const SHARES_A_PACKET: u64 = 64 << 10;

impl<T: ClientStream> Connection<T> {
    pub(super) async fn send_verbatim(
        &mut self,
        hit: Verbatim,
        style: ResponseStyle,
        mut delivery: Delivery,
    ) -> io::Result<()> {
        let service = self.context.service;
        let length = hit.body().len() as u64;
        delivery.begin(hit.status(), hit.tier);
        delivery.count(length);
        response::write_verbatim_head(&hit, &service.name, style, self.output.text());
        let file = self.socket.sends_files().then(|| service.cache.file_of(&hit)).flatten();
        if file.is_none() {
            self.output.push(hit.body());
        }

        drop(hit);
        match file {
            Some(file) => self.send_file(&file, 0..length).await,
            None if style.keeps_alive => self.flush().await,
            None => self.flush_before_more().await,
        }
    }

    pub(super) async fn send_body(
        &mut self,
        mut body: Body,
        delimiter: Delimiter,
        delivery: &mut Delivery,
    ) -> Result<(), End> {
        while delimiter != Delimiter::NoBody && body.left() != Some(0) {
            if let Body::File(file) = &mut body
                && self.socket.sends_files()
                && let Some((file, part)) = file.take_ready()
            {
                delivery.count(part.end - part.start);
                self.send_file(&file, part).await?;
                continue;
            }
            if let Body::Socket(part) = &mut body
                && self.socket.sends_files()
                && let Some((pipe, length)) = self.wait_for(part.splice()).await?
            {
                delivery.count(length);
                self.flush().await?;
                poll_fn(|cx| self.socket.poll_send_pipe(cx, pipe)).await?;
                continue;
            }
            let piece = match self.wait_for(body.next()).await?.transpose() {
                Ok(piece) => piece.unwrap_or_default(),
                Err(_) => {
                    self.flush().await?;
                    return Err(if delimiter == Delimiter::Close { End::Reset } else { End::Cut });
                }
            };
            delivery.count(piece.len() as u64);
            match delimiter {
                Delimiter::Chunks => self.output.push_chunk(&piece),
                _ => self.output.push(&piece),
            }
            if self.output.is_full() {
                self.flush().await?;
            }
        }
        Ok(())
    }

    async fn send_file(&mut self, file: &BodyReader, mut part: Range<u64>) -> io::Result<()> {
        if part.end - part.start <= SHARES_A_PACKET {
            self.flush_before_more().await?;
        } else {
            self.flush().await?;
        }
        poll_fn(|cx| self.socket.poll_send_file(cx, file, &mut part)).await
    }

    /// For when a body or the end of the stream follows at once.
    async fn flush_before_more(&mut self) -> io::Result<()> {
        self.socket.expect_more(true);
        let flushed = self.flush().await;
        self.socket.expect_more(false);
        flushed
    }
}
