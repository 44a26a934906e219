// A row for each key, on which time moves from right to left.

import { idOf, isForced } from "./batches.js";
import { List, clone, write } from "./dom.js";
import { duration, keyName, number } from "./format.js";
import { NOW_AT, paint } from "./paint.js";

// How far back a timeline looks, in seconds.
const SPANS = new Map([
  [3, "3 s"], [10, "10 s"], [30, "30 s"], [60, "1 min"], [180, "3 min"], [600, "10 min"],
  [1800, "30 min"], [3600, "1 h"], [21_600, "6 h"], [86_400, "1 day"], [604_800, "1 week"],
]);
const SEEN = 3; // This many of the latest batches are always in view.
const GLIDE = 0.08; // seconds: the time constant with which a deadline moves to its new place

export class Timeline {
  #order = [];
  #span = 10;
  #letters = 0;

  constructor(element, choice) {
    this.element = element;
    element.style.setProperty("--now", NOW_AT);
    this.rows = new List(element.querySelector(".rows"), (it) => it.row, () => new Row(choice));
  }

  update(stream, batches, now) {
    const span = (this.#span = spanFor(batches, stream.flights, now, this.#span));
    write(this.element.querySelector(".axis span"), `${SPANS.get(span)} ago`);
    // The column of keys only ever widens, or the timeline would jump as keys come and go.
    this.#letters = Math.max(this.#letters, ...stream.rows.map((it) => it.key.length));
    this.element.style.setProperty("--letters", this.#letters);
    this.#order = settled(this.#order, stream.rows);
    this.rows.update(
      this.#order.map((it) => {
        const own = ({ row }) => row === it.row;
        return { ...it, span, batches: batches.filter(own), flight: stream.flights.find(own) };
      }),
    );
  }

  move(now) {
    for (const row of this.rows.parts.values()) row.move(now);
  }
}

/**
 * Chooses a time span with room for a typical batch and its work, and for the latest few batches
 * however far apart they came. The current span is kept as long as it fits.
 */
function spanFor(batches, flights, now, current) {
  const rising = (numbers) => numbers.sort((a, b) => a - b);
  const lengths = rising(batches.map((it) => (it.work?.ended ?? it.due) - it.opened).filter(Boolean));
  const ages = rising([...batches.map((it) => now - it.opened), ...flights.map((it) => now - it.began)]);
  const wanted = Math.max(1.7 * (lengths[lengths.length >> 1] ?? 0), ...ages.slice(0, SEEN));
  if (!wanted || (wanted > current / 8 && wanted <= current)) return current;
  const spans = [...SPANS.keys()];
  return spans.find((span) => span >= 1.5 * wanted) ?? spans.at(-1);
}

/** A key keeps its place, and a new one takes the place of one that has gone. */
function settled(before, rows) {
  const among = (list) => (one) => list.some((other) => other.row === one.row);
  const fresh = rows.filter((it) => !among(before)(it)).sort((a, b) => a.key.localeCompare(b.key));
  const kept = before.map((it) => (among(rows)(it) ? it : fresh.shift()));
  return [...kept.filter(Boolean), ...fresh];
}

class Row {
  element = clone("row");
  #canvas = this.element.querySelector("canvas");
  #glide = null;
  #timeAt = () => NaN;

  constructor(choice) {
    this.choice = choice;
    this.element.onclick = (event) => {
      const time = event.target === this.#canvas ? this.#timeAt(event.offsetX) : NaN;
      const slack = this.span / 50;
      const hit = this.batches.find((it) => it.opened - slack <= time && time <= it.due + slack);
      if (hit) choice.toggleBatch(hit);
      else if (this.batches.length) choice.toggleRow(this.batches[0]);
    };
  }

  update({ row, key, span, batches, flight }) {
    const open = batches.find((batch) => batch.open);
    Object.assign(this, { span, batches, flight, open });
    const [label, , state] = this.element.children;
    write(label, (label.title = keyName(key)));
    const working = flight?.cause ? "retrying" : "in flight";
    write(state.firstChild, open ? `${number(open.count)} waiting` : flight ? working : "idle");
    this.element.ariaPressed = this.choice.holdsRow(row);
    this.element.classList.toggle("shown", this.choice.batch?.row === row);
    state.title = whyWaiting(open, flight);
    state.classList.toggle("forced", !!flight?.cause || (!!open && isForced(open)));
  }

  move(now) {
    const { open, flight, batches, span, choice } = this;
    write(this.element.querySelector("b"), clock(open, flight, now));
    const deadline = open && this.#deadline(open, now);
    this.#timeAt = paint(this.#canvas, { now, span, batches, flight, deadline, isChosen: choice.is });
  }

  #deadline(batch, now) {
    const id = idOf(batch);
    const from = this.#glide?.id === id ? this.#glide : { at: batch.due, now };
    const at = batch.due + (from.at - batch.due) * Math.exp(-Math.abs(now - from.now) / GLIDE);
    this.#glide = { id, at, now };
    return at;
  }
}

function whyWaiting(open, flight) {
  if (flight?.cause) return `Retrying after ${flight.cause}; attempts so far: ${flight.attempts}`;
  return open ? `This batch is ${open.why}.` : "";
}

/** The time left to an open batch, or else the time that a command has been in flight. */
function clock(open, flight, now) {
  if (!open) return flight ? duration(Math.max(now - flight.began, 0.1)) : "";
  if (open.obstacle) return "held";
  return open.due - now < 0.1 ? "due" : duration(open.due - now);
}
