//! Keeping HTTP/1 strict about framing, while it is tolerant about other fields.
//!
//! hyper can allow `Name : value` and folded lines, but only for all fields. Servers and proxies
//! disagree on what such a `Content-Length` or `Transfer-Encoding` means, and so on where the
//! response ends. This watches the bytes of each head, and refuses those.

use std::{
    io,
    io::IoSlice,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const FRAMING_FIELDS: [&[u8]; 2] = [b"content-length", b"transfer-encoding"];
/// Enough of a line for a status code, or for either name and the byte after it.
const LINE_START: usize = 20;

#[derive(Debug, thiserror::Error)]
#[error("its Content-Length or Transfer-Encoding is folded, or has a space before the colon")]
pub(super) struct OddFraming;

/// Holds a scan while a head is due.
#[derive(Clone, Default)]
pub(super) struct HeadWatch(Arc<Mutex<Option<Scan>>>);

pub(super) struct Watched<T> {
    io: T,
    watch: HeadWatch,
}

#[derive(Default)]
struct Scan {
    line: Vec<u8>,
    has_status: bool,
    /// Another head follows this one.
    is_interim: bool,
    follows_framing_field: bool,
}

impl HeadWatch {
    pub(super) fn around<T>(&self, io: T) -> Watched<T> {
        Watched { io, watch: self.clone() }
    }

    /// The next byte to be read begins a response.
    pub(super) fn expect_response(&self) {
        *self.0.lock() = Some(Scan::default());
    }

    fn see(&self, bytes: &[u8]) -> Result<(), OddFraming> {
        let mut scan = self.0.lock();
        if let Some(running) = &mut *scan
            && running.read(bytes)?
        {
            *scan = None;
        }
        Ok(())
    }
}

impl Scan {
    /// True once the final head has ended.
    fn read(&mut self, bytes: &[u8]) -> Result<bool, OddFraming> {
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.line.extend(piece.iter().take(LINE_START - self.line.len()));
            if piece.ends_with(b"\n") {
                if self.end_line()? {
                    return Ok(true);
                }
                self.line.clear();
            }
        }
        Ok(false)
    }

    fn end_line(&mut self) -> Result<bool, OddFraming> {
        match &self.line[..] {
            b"\r\n" | b"\n" => return Ok(std::mem::take(&mut self.has_status) && !self.is_interim),
            line if !self.has_status => {
                let code = line.get(9..12).unwrap_or_default();
                self.is_interim = code.starts_with(b"1") && code != b"101";
                self.has_status = true;
                self.follows_framing_field = false;
            }
            [b' ' | b'\t', ..] if self.follows_framing_field => return Err(OddFraming),
            line => {
                let after_name = FRAMING_FIELDS.iter().find_map(|name| {
                    let (start, rest) = line.split_at_checked(name.len())?;
                    start.eq_ignore_ascii_case(name).then_some(rest)?.first()
                });
                if matches!(after_name, Some(b' ' | b'\t')) {
                    return Err(OddFraming);
                }
                self.follows_framing_field = after_name == Some(&b':');
            }
        }
        Ok(false)
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Watched<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.io).poll_read(cx, buffer))?;
        Poll::Ready(self.watch.see(&buffer.filled()[before..]).map_err(io::Error::other))
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Watched<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_odd_framing_fields_of_a_head_are_refused_however_its_bytes_arrive() {
        for (rest, is_refused) in [
            ("200 OK\r\nContent-Length: 5\r\nName : value\r\n folded\r\n\r\n", false),
            ("200 OK\r\nContent-Length-Hint : 5\r\n\r\n", false),
            ("200 OK\r\n\r\nContent-Length : 5\r\n", false),
            ("101 Go\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length : 5\r\n", false),
            ("200 OK\r\ncontent-length : 5\r\n\r\n", true),
            ("200 OK\nTransfer-Encoding\t: chunked\n\n", true),
            ("200 OK\r\nTransfer-Encoding: gzip,\r\n chunked\r\n\r\n", true),
            ("103 Hints\r\n\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length : 5\r\n\r\n", true),
        ] {
            let response = format!("HTTP/1.1 {rest}");
            for size in 1..=response.len() {
                let watch = HeadWatch::default();
                watch.expect_response();
                let seen = response.as_bytes().chunks(size).try_for_each(|piece| watch.see(piece));
                assert_eq!(seen.is_err(), is_refused, "{rest:?} in pieces of {size}");
            }
        }
    }
}
