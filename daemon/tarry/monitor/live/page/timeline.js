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

  update(stream, batches) {
    const span = (this.#span = spanFor(batches, this.#span));
    write(this.element.querySelector(".axis span"), `${SPANS.get(span)} ago`);
    // The column of keys only ever widens, or the timeline would jump as keys come and go.
    this.#letters = Math.max(this.#letters, ...stream.rows.map((it) => it.key.length));
    this.element.style.setProperty("--letters", this.#letters);
    this.#order = settled(this.#order, stream.rows);
    this.rows.update(
      this.#order.map((it) => ({ ...it, span, batches: batches.filter((b) => b.row === it.row) })),
    );
  }

  move(now) {
    for (const row of this.rows.parts.values()) row.move(now);
  }
}

/** Room for a few typical batches. The span in use is kept while it will do. */
function spanFor(batches, current) {
  const waits = batches.map((it) => it.due - it.opened).filter(Boolean).sort((a, b) => a - b);
  const typical = waits[waits.length >> 1];
  if (!typical || (typical > current / 40 && typical < current * 0.6)) return current;
  const spans = [...SPANS.keys()];
  return spans.find((span) => span >= 2.5 * typical) ?? spans.at(-1);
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
      else choice.toggleRow(this.batches[0]);
    };
  }

  update({ row, key, span, batches }) {
    Object.assign(this, { span, batches, open: batches.find((batch) => batch.open) });
    const [label, , state] = this.element.children;
    write(label, (label.title = keyName(key)));
    write(state.firstChild, this.open ? `${number(this.open.count)} waiting` : "idle");
    this.element.ariaPressed = this.choice.holdsRow(row);
    this.element.classList.toggle("shown", this.choice.batch?.row === row);
    state.title = this.open && isForced(this.open) ? `Held to ${this.open.reason}` : "";
    state.classList.toggle("forced", state.title !== "");
    if (!this.open) write(state.lastChild, "");
  }

  move(now) {
    const { open, batches, span, choice } = this;
    if (open) write(this.element.querySelector("b"), countdown(open.due - now));
    const deadline = open && this.#deadline(open, now);
    this.#timeAt = paint(this.#canvas, { now, span, batches, deadline, isChosen: choice.is });
  }

  #deadline(batch, now) {
    const id = idOf(batch);
    const from = this.#glide?.id === id ? this.#glide : { at: batch.due, now };
    const at = batch.due + (from.at - batch.due) * Math.exp(-Math.abs(now - from.now) / GLIDE);
    this.#glide = { id, at, now };
    return at;
  }
}

const countdown = (left) => (left < 0.1 ? "due" : duration(left));
