// Formats numbers for display. Times and costs are given in seconds.

export const number = new Intl.NumberFormat("en", { maximumSignificantDigits: 15 }).format;
export const roughly = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 }).format;

export const counted = (count, one, many = `${one}s`) =>
  `${number(count)} ${count === 1 ? one : many}`;

// Each unit's name, its seconds, and the time from which the next unit takes over.
const UNITS = [
  ["ms", 0.001, 0.1], ["s", 1, 1000], ["min", 60, 6000], ["h", 3600, 360_000], ["d", 86_400, Infinity],
];

/** Times that are read side by side take the unit of the `largest`. */
export function duration(seconds, largest = seconds) {
  const [unit, size] = UNITS.find(([, , limit]) => (largest || 1) < limit);
  const amount = seconds / size;
  return `${amount < 100 ? amount.toFixed(1) : number(Math.round(amount))}\u00a0${unit}`;
}

let skew = 0;

/** How far the daemon's wall clock has moved from its stamps. */
export const setSkew = (seconds) => (skew = seconds);
export const timeOfDay = (stamp) => new Date((stamp + skew) * 1000).toTimeString().slice(0, 8);

export function shortened(text, length) {
  const letters = [...text];
  return letters.length > length ? `${letters.slice(0, length - 1).join("")}…` : text;
}

export const keyName = (key) => key || "all";
