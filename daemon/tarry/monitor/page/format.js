// Numbers as words. Times and costs come in seconds.

export const number = (value) => value.toLocaleString("en", { maximumSignificantDigits: 15 });

export const counted = (count, one, many = `${one}s`) =>
  `${number(count)} ${count === 1 ? one : many}`;

export function duration(seconds) {
  if (seconds > 0 && seconds < 0.1) return `${Number((seconds * 1000).toPrecision(2))} ms`;
  if (seconds < 100) return `${seconds.toFixed(1)} s`;
  if (seconds < 1000) return `${seconds.toFixed(0)} s`;
  if (seconds < 6000) return `${(seconds / 60).toFixed(1)} min`;
  if (seconds < 360_000) return `${(seconds / 3600).toFixed(1)} h`;
  return `${number(Math.round(seconds / 86_400))} d`;
}

export const timeOfDay = (seconds) => new Date(seconds * 1000).toTimeString().slice(0, 8);

export function shortened(text, length) {
  const letters = [...text];
  return letters.length > length ? `${letters.slice(0, length - 1).join("")}…` : text;
}

export const keyName = (key) => key || "all";
