//! How much of a full disk second copies may take.
//!
//! Ghosts remember the last victims, for as many bytes as the copies take. Without the copies those
//! objects would still be here, so a miss on one of them is a miss that the copies have caused. Each
//! such miss shrinks the share, and each other miss lets it grow by the budget's part of that. So
//! the share settles where the two kinds of miss stand in the budget's ratio.
//!
//! The constants were chosen in the simulator.

use std::{fmt, str::FromStr};

use super::{ItemMeta, ghosts::Ghosts};

/// The bytes of share that one byte of a caused miss costs.
const GAIN: u64 = 8;
/// Beyond the budget, a share that the copies do not fill shrinks so many times faster, as that
/// changes nothing yet.
const UNFILLED_GAIN: u64 = 8;
/// At most this part of the capacity is saved up from a budget that was not spent.
const LARGEST_SURPLUS: u64 = 32;
/// The part of the caused misses that the ghosts see. Copies also hurry other victims along.
const SEEN: f64 = 0.7;
/// One miss takes at most this part of the share. The rest of its cost is paid out of later growth,
/// so that one large object does not flush the hottest copies.
const LARGEST_CUT: u64 = 8;
/// After hits for so many times the capacity with no caused miss, hits make the share grow. With no
/// misses at all it could otherwise never take the room of objects that nobody wants any more.
const CALM: u64 = 2;
/// Each time that this has caused a miss, the next try waits four times as long, up to this.
const LONGEST_CALM: u64 = 128;
/// A byte that is fetched cancels so many bytes of those hits, since it lets the share grow itself.
const MISS_WEIGHT: u64 = 20;

/// The extra origin bytes that second copies may cost.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CopyBudget {
    /// Of what one copy of each object would cost. At 0, copies take only free room.
    Percent(f64),
    /// A copy ranks like any object.
    Unlimited,
}

pub(super) struct CopyShare {
    pub(super) budget: CopyBudget,
    pub(super) capacity: u64,
    bytes: u64,
    /// Cuts that are yet to be paid.
    debt: u64,
    /// Recent growth that no caused miss has used up.
    surplus: u64,
    ghosts: Ghosts,
    /// The bytes that have come since the start, or were found at it, without the copies.
    arrived: u64,
    /// The bytes of all hits since the copies last caused a miss.
    calm: u64,
    /// As a multiple of the capacity.
    required_calm: u64,
}

impl CopyShare {
    pub(super) fn new(capacity: u64) -> Self {
        Self {
            budget: CopyBudget::default(),
            capacity,
            bytes: capacity,
            debt: 0,
            surplus: 0,
            ghosts: Ghosts::default(),
            arrived: 0,
            calm: 0,
            required_calm: CALM,
        }
    }

    pub(super) fn bytes(&self) -> u64 {
        match self.budget {
            CopyBudget::Percent(0.0) => 0,
            CopyBudget::Percent(_) => self.bytes,
            CopyBudget::Unlimited => u64::MAX,
        }
    }

    /// Whether nothing would have been evicted yet, if there were no copies.
    pub(super) fn is_full_only_by_copies(&self) -> bool {
        self.arrived < self.capacity
    }

    pub(super) fn note_restored(&mut self, size: u64) {
        self.arrived = self.arrived.saturating_add(size);
    }

    /// For an owned object that was evicted while copies took `copy_bytes`.
    pub(super) fn note_victim(&mut self, facts: ItemMeta, copy_bytes: u64) {
        self.ghosts.add(facts, copy_bytes);
    }

    /// For an owned object that is new here.
    pub(super) fn note_miss(&mut self, facts: ItemMeta, copy_bytes: u64) {
        let Some(size) = self.ghosts.take(facts) else { return self.note_fetched(facts.size) };
        let cost = size * GAIN;
        let unfilled = self.bytes.saturating_sub(copy_bytes);
        let beyond_budget = cost.saturating_sub(self.surplus);
        self.surplus = self.surplus.saturating_sub(cost);
        self.bytes -= unfilled.min(beyond_budget * UNFILLED_GAIN);
        let cut = cost.min(self.bytes / LARGEST_CUT);
        self.bytes -= cut;
        self.debt = self.debt.saturating_add(cost - cut).min(self.capacity);
        if self.is_calm() {
            self.required_calm = (4 * self.required_calm).min(LONGEST_CALM);
        }
        self.calm = 0;
    }

    /// For bytes that would have been fetched even if there were no copies.
    pub(super) fn note_fetched(&mut self, size: u64) {
        self.arrived = self.arrived.saturating_add(size);
        self.calm = self.calm.saturating_sub(size.saturating_mul(MISS_WEIGHT));
        if let CopyBudget::Percent(percent) = self.budget {
            self.grow((size as f64 * GAIN as f64 * SEEN * percent / 100.0) as u64);
        }
    }

    pub(super) fn note_hits(&mut self, bytes: u64) {
        self.calm = self.calm.saturating_add(bytes);
        if self.is_calm() {
            self.grow(bytes);
        }
    }

    fn is_calm(&self) -> bool {
        self.calm / self.required_calm > self.capacity
    }

    fn grow(&mut self, bytes: u64) {
        self.surplus = self.surplus.saturating_add(bytes).min(self.capacity / LARGEST_SURPLUS);
        let repaid = bytes.min(self.debt);
        self.debt -= repaid;
        self.bytes = self.bytes.saturating_add(bytes - repaid).min(self.capacity);
    }
}

impl Default for CopyBudget {
    fn default() -> Self {
        Self::Percent(5.0)
    }
}

impl FromStr for CopyBudget {
    type Err = String;

    /// A bare number is refused, since 0.05 and 5 might both be meant as 5%.
    fn from_str(text: &str) -> Result<Self, String> {
        let trimmed = text.trim();
        if trimmed.eq_ignore_ascii_case("unlimited") {
            return Ok(Self::Unlimited);
        }
        let number = if trimmed == "0" { Some(trimmed) } else { trimmed.strip_suffix('%') };
        let percent = number.and_then(|number| number.trim().parse().ok());
        percent
            .filter(|percent| (0.0..=100.0).contains(percent))
            .map(Self::Percent)
            .ok_or_else(|| format!("{text:?} is not a percentage from 0% to 100%, or unlimited"))
    }
}

impl fmt::Display for CopyBudget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Percent(percent) => f.pad(&format!("{percent}%")),
            Self::Unlimited => f.pad("unlimited"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn object(fingerprint: u64, size: u64) -> ItemMeta {
        ItemMeta { size, fingerprint }
    }

    #[test]
    fn the_share_grows_back_once_the_caused_misses_are_within_the_budget() {
        let mut share = CopyShare::new(1_000_000);
        share.bytes = 100_000;
        share.note_victim(object(1, 100), 100_000);
        share.note_miss(object(1, 100), 100_000);
        share.note_miss(object(2, 1900), 100_000);
        assert!(share.bytes() < 100_000);
        share.note_miss(object(3, 1100), 100_000);
        assert!(share.bytes() > 100_000);
    }

    #[test]
    fn one_large_miss_is_paid_for_over_time() {
        let mut share = CopyShare::new(1_000_000);
        share.bytes = 80_000;
        share.note_victim(object(1, 50_000), 80_000);
        share.note_miss(object(1, 50_000), 80_000);
        share.note_miss(object(2, 100_000), 70_000);
        assert_eq!(share.bytes(), 70_000);
    }

    #[test]
    fn growth_by_hits_alone_is_tried_less_often_once_it_has_caused_a_miss() {
        let mut share = CopyShare::new(1000);
        share.bytes = 0;
        share.note_hits(2100);
        assert!(share.bytes() > 0);

        share.note_victim(object(1, 100), 100);
        share.note_miss(object(1, 100), 100);
        let cut = share.bytes();
        share.note_hits(8000);
        assert_eq!(share.bytes(), cut);
        share.note_hits(2000);
        assert!(share.bytes() > cut);
    }

    #[test]
    fn a_budget_is_a_percentage_or_unlimited() {
        for text in ["5%", "0%", "2.5%", "unlimited"] {
            assert_eq!(text.parse::<CopyBudget>().unwrap().to_string(), text);
        }
        for text in ["", "5", "0.05", "-1%", "101%", "NaN%", "none"] {
            assert!(text.parse::<CopyBudget>().is_err(), "{text:?} parsed");
        }
    }
}
