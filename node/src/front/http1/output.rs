//! Bytes on their way to a client, gathered so that one system call sends many.

use std::{
    collections::VecDeque,
    io,
    io::IoSlice,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use tokio::io::AsyncWrite;

/// Up to this, copying a piece costs less than a vectored write.
const COPIED: usize = 8 << 10;
const MOST_BYTES: usize = 128 << 10;
const MOST_PIECES: usize = 64;

#[derive(Default)]
pub(super) struct Output {
    /// Comes before the pieces.
    text: Vec<u8>,
    sent: usize,
    pieces: VecDeque<Bytes>,
    in_pieces: usize,
}

impl Output {
    /// For a head, before any of its body is pushed.
    pub(super) fn text(&mut self) -> &mut Vec<u8> {
        &mut self.text
    }

    pub(super) fn push(&mut self, piece: &Bytes) {
        if self.pieces.is_empty() && self.text.len() + piece.len() <= COPIED {
            self.text.extend_from_slice(piece);
        } else if !piece.is_empty() {
            self.in_pieces += piece.len();
            self.pieces.push_back(piece.clone());
        }
    }

    /// An empty piece ends the body.
    pub(super) fn push_chunk(&mut self, piece: &Bytes) {
        self.push(&format!("{:X}\r\n", piece.len()).into());
        self.push(piece);
        self.push(&Bytes::from_static(b"\r\n"));
    }

    pub(super) fn is_full(&self) -> bool {
        self.in_pieces >= MOST_BYTES || self.pieces.len() >= MOST_PIECES
    }

    pub(super) fn poll_flush(
        &mut self,
        cx: &mut Context<'_>,
        to: &mut (impl AsyncWrite + Unpin),
    ) -> Poll<io::Result<()>> {
        while !self.text.is_empty() || !self.pieces.is_empty() {
            match ready!(self.poll_write(cx, Pin::new(to)))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.advance(written),
            }
        }
        Pin::new(to).poll_flush(cx)
    }

    fn poll_write(
        &self,
        cx: &mut Context<'_>,
        to: Pin<&mut impl AsyncWrite>,
    ) -> Poll<io::Result<usize>> {
        let text = &self.text[self.sent..];
        if self.pieces.is_empty() {
            return to.poll_write(cx, text);
        }
        let all = std::iter::once(text).chain(self.pieces.iter().map(|piece| &piece[..]));
        to.poll_write_vectored(cx, &all.map(IoSlice::new).collect::<Vec<_>>())
    }

    fn advance(&mut self, written: usize) {
        let of_text = written.min(self.text.len() - self.sent);
        self.sent += of_text;
        if self.sent == self.text.len() {
            self.sent = 0;
            self.text.clear();
            // An idle connection must not keep the room that one large head took.
            self.text.shrink_to(2 * COPIED);
        }
        let mut rest = written - of_text;
        self.in_pieces -= rest;
        while let Some(piece) = self.pieces.pop_front_if(|piece| piece.len() <= rest) {
            rest -= piece.len();
        }
        self.pieces.front_mut().into_iter().for_each(|piece| piece.advance(rest));
    }
}
