// Paints one row of a timeline, with the same symbols as the three steps at the top of the page.

import { isForced } from "./batches.js";
import { number } from "./format.js";

export const NOW_AT = 0.78; // The present is at this share of the width. The rest is the future.
const HALF = 8; // the height of a batch, in pixels
const FLASH = 0.7; // Seconds for which a ring highlights an arrival or a command.

let colours = null;
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => (colours = null));

function palette() {
  const style = getComputedStyle(document.body);
  const names = ["ink", "quiet", "line", "card", "accent", "tint", "done", "forced", "held", "good", "bad"];
  const found = names.map((name) => [name, style.getPropertyValue(`--${name}`)]);
  return { ...Object.fromEntries(found), font: `600 11px ${style.fontFamily}` };
}

/** Returns a function that converts a position on the canvas to a time. */
export function paint(canvas, { now, span, batches, flight, deadline, isChosen }) {
  colours ??= palette();
  const { clientWidth: width, clientHeight: height } = canvas;
  const pen = cleared(canvas, width, height);
  const present = width * NOW_AT;
  const y = height / 2 + 3;
  const x = (time) => Math.max(-width, present + ((time - now) / span) * present);
  const scene = { pen, x, y, now, present, width };

  pen.fillStyle = colours.line;
  pen.fillRect(0, y - 0.5, width, 1);
  pen.fillStyle = colours.quiet;
  pen.fillRect(Math.round(present), 0, 1, height);
  for (const { work } of batches) {
    if (work) workBar(scene, work.began, work.ended, work.outcome === "done" ? colours.good : colours.bad);
  }
  if (flight) workBar(scene, flight.began, now, flight.cause ? colours.forced : colours.accent);
  const visible = batches.filter((batch) => batch.open || x(batch.due) > -40);
  let labelled = Infinity;
  // Paint the latest first, so that a command stays on top of a batch that follows it closely.
  for (const batch of visible) {
    if (batch.open) {
      openBatch(scene, batch, deadline);
    } else {
      servedBatch(scene, batch, isChosen(batch));
      labelled = label(scene, batch, labelled);
    }
  }
  return (place) => now + ((place - present) / present) * span;
}

function cleared(canvas, width, height) {
  const [across, down] = [width, height].map((size) => Math.round(size * devicePixelRatio));
  if (canvas.width !== across || canvas.height !== down) {
    Object.assign(canvas, { width: across, height: down });
  }
  const pen = canvas.getContext("2d");
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width, height);
  return pen;
}

function openBatch(scene, batch, deadline) {
  const { pen, x, y, present, width } = scene;
  const end = Math.min(Math.max(x(deadline), present), width - HALF - 1);
  const colour = isForced(batch) ? colours.forced : colours.accent;
  pen.setLineDash([3, 3]);
  shape(pen, { stroke: colours.accent }, () => band(scene, x(batch.opened), end));
  pen.setLineDash([]);
  shape(pen, { fill: colours.tint }, () => band(scene, x(batch.opened), present));
  if (batch.obstacle) heldPart(scene, batch.due, scene.now);

  // Each arc goes from a request to the deadline that it set.
  batch.arrivals.slice(-12).forEach(({ at, due }, place, { length }) => {
    const latest = place === length - 1;
    const [from, to] = [x(at), latest && !batch.obstacle ? end : Math.min(x(due), end)];
    if (to < from) return; // it joined a held batch, and set no deadline
    pen.globalAlpha = latest ? 1 : 0.12 + (0.38 * place) / length;
    shape(pen, { stroke: colour, weight: latest ? 1.5 : 1 }, () => {
      pen.moveTo(from, y);
      pen.quadraticCurveTo((from + to) / 2, y - 38, to, y - HALF + 1);
    });
  });
  pen.globalAlpha = 1;
  arrivals(scene, batch, colours.ink);
  shape(pen, { fill: colours.card, stroke: colour, weight: 1.5 }, () => diamond(pen, end, y, 7));
}

function servedBatch(scene, batch, chosen) {
  const { pen, x, y } = scene;
  const end = x(batch.due);
  const colour = isForced(batch) ? colours.forced : colours.accent;
  shape(pen, { fill: chosen ? colours.tint : colours.done }, () => band(scene, x(batch.opened), end));
  if (batch.held) heldPart(scene, batch.due - batch.held, batch.due);
  arrivals(scene, batch, chosen ? colours.ink : colours.quiet);
  ring(scene, batch.due, colour, 18);
  shape(pen, { fill: colour, stroke: colours.card }, () => diamond(pen, end, y, HALF + 0.5));
}

function heldPart({ pen, x, y }, from, to) {
  shape(pen, { fill: colours.held }, () => pen.rect(x(from), y - HALF, x(to) - x(from), 2 * HALF));
}

/** The time for which a command was with its handler, under the batches. */
function workBar({ pen, x, y }, from, to, colour) {
  const width = Math.max(x(to) - x(from) - 1, 3);
  shape(pen, { fill: colour }, () => pen.roundRect(x(from), y + HALF + 3, width, 4, 2));
}

/** Labels a command with its number of requests, unless that would overlap the label at `next`. */
function label({ pen, x, y }, batch, next) {
  const text = isForced(batch) ? `${number(batch.count)} · ${batch.reason}` : number(batch.count);
  pen.font = colours.font;
  const { width } = pen.measureText(text);
  const start = x(batch.due) + 5 - width;
  if (start + width + 4 > next || start < 0) return next;
  pen.fillStyle = isForced(batch) ? colours.forced : colours.accent;
  pen.fillText(text, start, y - HALF - 4);
  return start;
}

function arrivals(scene, batch, colour) {
  const { pen, x, y } = scene;
  for (const { at } of batch.arrivals) {
    shape(pen, { fill: colour }, () => pen.arc(x(at), y, 2.5, 0, 2 * Math.PI));
  }
  if (batch.open) ring(scene, batch.arrivals.at(-1).at, colour, 11);
}

function ring({ pen, x, y, now }, time, colour, radius) {
  const age = (now - time) / FLASH;
  if (age < 0 || age > 1) return;
  pen.globalAlpha = 0.7 * (1 - age);
  shape(pen, { stroke: colour, weight: 1.5 }, () => pen.arc(x(time), y, radius * age, 0, 2 * Math.PI));
  pen.globalAlpha = 1;
}

function band({ pen, y }, from, to) {
  pen.roundRect(from - 6, y - HALF, to - from + 6, 2 * HALF, [HALF, 0, 0, HALF]);
}

function diamond(pen, x, y, size) {
  pen.moveTo(x, y - size);
  pen.lineTo(x + size, y);
  pen.lineTo(x, y + size);
  pen.lineTo(x - size, y);
  pen.closePath();
}

function shape(pen, { fill, stroke, weight = 1 }, trace) {
  pen.beginPath();
  trace();
  if (fill) Object.assign(pen, { fillStyle: fill }).fill();
  if (stroke) Object.assign(pen, { strokeStyle: stroke, lineWidth: weight }).stroke();
}
