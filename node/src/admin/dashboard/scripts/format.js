// Numbers as people read them.

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
// Ties go the way that `shoalctl` rounds them, so that both show the same sizes.
const tenths = new Intl.NumberFormat("en", { maximumFractionDigits: 1, roundingMode: "halfEven" });
const brief = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const count = whole.format;
export const compact = brief.format;
export const rate = (value) => (value < 100 ? tenths : whole).format(value);
export const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;

/** Rounds down, so that 100% means all. */
export const percent = (share) =>
  share == null ? "–" : `${Math.floor(share * 1000 + 1e-9) / 10}%`;

export function bytes(size) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(size, 1)) / 10), units.length - 1);
  return `${rate(size / 1024 ** power)}\u00a0${units[power]}`;
}

export function duration(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [length, unit] = units.find(([length]) => seconds >= length) ?? [1, "s"];
  return `${Math.floor(seconds / length)}\u00a0${unit}`;
}

export const clock = (date) => date.toLocaleTimeString("en-GB");

/** Null if there is nothing to have a share of, which is not the same as none of it. */
export const share = (part, all) => (all > 0 ? Math.min(Math.max(part / all, 0), 1) : null);

export const sum = (items, field) => items.reduce((total, item) => total + item[field], 0);
