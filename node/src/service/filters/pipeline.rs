//! Inflating, editing and compressing one body. Every step blocks for a millisecond or so.

use std::io;

use bytes::Bytes;
use shoal_api::ByteSize;
use shoal_policy::cache::Coding;

use super::{
    cargo_config::CargoConfig,
    codings::{Decoder, Encoder},
    link_rewrite::Rewriter,
    plan::Plan,
};
use crate::{
    message::body_error::SenderFault,
    site::{Edits, Links, PageUrl},
};

/// Indexes inflate 5 to 30 times. A body that is built to exhaust a server inflates 1,000 times, and
/// by this it is known long before it reaches the limit on its size.
const MAX_RATIO: u64 = 200;
const ANY_RATIO_UP_TO: u64 = 8 << 20;

pub(super) struct Editing {
    pub(super) edits: Edits,
    pub(super) links: Links,
    pub(super) page: PageUrl,
}

pub(super) struct Pipeline {
    from: Coding,
    decoder: Decoder,
    cargo_config: Option<CargoConfig>,
    rewriters: Vec<Rewriter>,
    encoder: Encoder,
    taken: u64,
    inflated: u64,
    max_inflated: ByteSize,
}

impl Pipeline {
    pub(super) fn new(
        plan: Plan,
        editing: Option<Editing>,
        max_inflated: ByteSize,
    ) -> io::Result<Self> {
        let mut cargo_config = None;
        let mut rewriters = Vec::new();
        if let Some(Editing { edits, links, page }) = editing {
            cargo_config = CargoConfig::new(&links.site).filter(|_| edits.set_auth_required);
            let link = move |url: &str| links.link(url, &page);
            rewriters.extend(edits.rewrite_links.map(|names| Rewriter::new(names, link)));
            let blank = |_: &str| Some(String::new());
            rewriters.extend(edits.blank_keys.map(|names| Rewriter::new(names, blank)));
        }
        Ok(Self {
            from: plan.from,
            decoder: Decoder::new(plan.from)?,
            cargo_config,
            rewriters,
            encoder: Encoder::new(plan.to)?,
            taken: 0,
            inflated: 0,
            max_inflated,
        })
    }

    /// Takes some of `input`. Empty input means that the body has ended.
    pub(super) fn step(&mut self, input: &mut Bytes) -> Result<Bytes, SenderFault> {
        let offered = input.len();
        let is_last = offered == 0;
        let text = match is_last {
            // Some servers label an empty body with a coding.
            true if self.taken == 0 => Ok(Bytes::new()),
            true => self.decoder.finish(),
            false => self.decoder.step(input),
        };
        let mut text = text.map_err(|_| SenderFault::BadCoding(self.from.as_str()))?;
        self.taken += (offered - input.len()) as u64;
        self.inflated += text.len() as u64;
        self.check_inflation()?;

        if let Some(config) = &mut self.cargo_config {
            text = config.feed(text, is_last);
        }
        for rewriter in &mut self.rewriters {
            text = rewriter.feed(&text, is_last);
        }
        self.encoder.feed(text, is_last).map_err(|error| SenderFault::Connection(error.to_string()))
    }

    fn check_inflation(&self) -> Result<(), SenderFault> {
        if self.from != Coding::Identity && self.inflated > self.max_inflated.0 {
            Err(SenderFault::InflatesBeyond(self.max_inflated))
        } else if self.inflated > ANY_RATIO_UP_TO.max(self.taken.saturating_mul(MAX_RATIO)) {
            Err(SenderFault::InflatesByOver(MAX_RATIO))
        } else {
            Ok(())
        }
    }
}
