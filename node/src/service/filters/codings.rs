//! gzip and zstd, a step at a time.

use std::io::{self, Write};

use bytes::{Buf, Bytes};
use flate2::{
    Compression,
    write::{GzEncoder, MultiGzDecoder},
};
use shoal_policy::cache::Coding;
use zstd::stream::raw::{self, DParameter, Operation};

/// RFC 9659: no sender may need a larger window than 8 MiB.
const ZSTD_WINDOW_LOG: u32 = 23;
const ZSTD_LEVEL: i32 = 3;
/// About the most that one step puts out, however far its input would inflate.
const STEP: usize = 256 << 10;

pub(super) enum Decoder {
    Identity,
    Gzip(Box<MultiGzDecoder<Vec<u8>>>),
    Zstd { decoder: raw::Decoder<'static>, is_within_frame: bool },
}

pub(super) enum Encoder {
    Identity,
    Gzip(Box<GzEncoder<Vec<u8>>>),
    Zstd(zstd::Encoder<'static, Vec<u8>>),
}

impl Decoder {
    pub(super) fn new(coding: Coding) -> io::Result<Self> {
        Ok(match coding {
            Coding::Identity => Self::Identity,
            Coding::Gzip => Self::Gzip(MultiGzDecoder::new(Vec::new()).into()),
            Coding::Zstd => {
                let mut decoder = raw::Decoder::new()?;
                decoder.set_parameter(DParameter::WindowLogMax(ZSTD_WINDOW_LOG))?;
                Self::Zstd { decoder, is_within_frame: true }
            }
        })
    }

    /// Takes some of `input`.
    pub(super) fn step(&mut self, input: &mut Bytes) -> io::Result<Bytes> {
        match self {
            Self::Identity => Ok(input.split_to(input.len().min(STEP))),
            Self::Gzip(decoder) => {
                while !input.is_empty() && decoder.get_ref().len() < STEP {
                    match decoder.write(input)? {
                        0 => return Err(io::ErrorKind::InvalidData.into()),
                        taken => input.advance(taken),
                    }
                }
                Ok(std::mem::take(decoder.get_mut()).into())
            }
            Self::Zstd { decoder, is_within_frame } => {
                let mut output = vec![0; STEP];
                let status = decoder.run_on_buffers(input, &mut output)?;
                input.advance(status.bytes_read);
                *is_within_frame = status.remaining > 0;
                output.truncate(status.bytes_written);
                Ok(output.into())
            }
        }
    }

    /// What it has held back. Fails if the input has ended early.
    pub(super) fn finish(&mut self) -> io::Result<Bytes> {
        let mut rest = Vec::new();
        while let Self::Zstd { is_within_frame: true, .. } = self {
            let piece = self.step(&mut Bytes::new())?;
            if piece.is_empty() {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            rest.extend(piece);
        }
        if let Self::Gzip(decoder) = self {
            decoder.try_finish()?;
            rest = std::mem::take(decoder.get_mut());
        }
        Ok(rest.into())
    }
}

impl Encoder {
    pub(super) fn new(coding: Coding) -> io::Result<Self> {
        Ok(match coding {
            Coding::Identity => Self::Identity,
            Coding::Gzip => Self::Gzip(GzEncoder::new(Vec::new(), Compression::default()).into()),
            Coding::Zstd => Self::Zstd(zstd::Encoder::new(Vec::new(), ZSTD_LEVEL)?),
        })
    }

    pub(super) fn feed(&mut self, input: Bytes, is_last: bool) -> io::Result<Bytes> {
        let output = match self {
            Self::Identity => return Ok(input),
            Self::Gzip(encoder) => {
                encoder.write_all(&input)?;
                if is_last {
                    encoder.try_finish()?;
                }
                encoder.get_mut()
            }
            Self::Zstd(encoder) => {
                encoder.write_all(&input)?;
                if is_last {
                    encoder.do_finish()?;
                }
                encoder.get_mut()
            }
        };
        Ok(std::mem::take(output).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(coding: Coding, input: &[u8], piece_size: usize) -> io::Result<Vec<u8>> {
        let mut decoder = Decoder::new(coding)?;
        let mut output = Vec::new();
        for mut piece in input.chunks(piece_size).map(Bytes::copy_from_slice) {
            while !piece.is_empty() {
                let step = decoder.step(&mut piece)?;
                assert!(step.len() <= 2 * STEP);
                output.extend_from_slice(&step);
            }
        }
        output.extend_from_slice(&decoder.finish()?);
        Ok(output)
    }

    #[test]
    fn frames_inflate_in_bounded_steps_and_a_cut_one_is_an_error() {
        for coding in [Coding::Gzip, Coding::Zstd] {
            let text = vec![b'a'; 4 * STEP];
            let frame = Encoder::new(coding).unwrap().feed(text.clone().into(), true).unwrap();
            let two = [&frame[..], &frame[..]].concat();
            for piece_size in [1, 7, two.len()] {
                assert!(decode(coding, &two, piece_size).unwrap() == text.repeat(2), "{coding:?}");
            }
            for length in [0, 5, frame.len() - 1, frame.len() + 5] {
                assert!(decode(coding, &two[..length], 64).is_err(), "{coding:?} {length}");
            }
            assert!(decode(coding, b"plain text, with a wrong label", 64).is_err());
        }
    }
}
