// The state of a stream's commands, their measured cost, and recent trouble.

import { List, clone, html, redraw, write } from "./dom.js";
import { counted, number, timeOfDay } from "./format.js";

const MEANINGS = {
  "in flight": "Commands that have started and are not done yet",
  held: "Batches that are due, but whose command cannot start yet",
  retrying: "Commands that had a temporary failure and will be tried again",
  failed: "Commands that “tarry failed” lists",
  unheard: "Commands that nobody subscribed to",
  "waiting to start": "Commands that are queued behind others",
  done: "Commands that succeeded",
};

export class HandlerPanel {
  constructor(element) {
    this.element = element;
  }

  update(stream) {
    const figures = figuresOf(stream);
    this.element.hidden = !figures.length;
    write(this.element.querySelector("h3"), stream.handler ? "Handler" : "Commands");
    redraw(this.element.querySelector(".figures"), figures, () =>
      figures.map(([count, name, mood]) => {
        const item = html("li", count ? mood : "", html("b", "", number(count)), ` ${name}`);
        item.title = MEANINGS[name];
        return item;
      }),
    );
    const { costs } = stream;
    const measured = this.element.querySelector(".measured");
    measured.hidden = !costs?.commands;
    if (measured.hidden) return;
    write(measured.firstElementChild, `Measured over ${counted(costs.commands, "command")}`);
    write(measured.lastElementChild, linesToPaste(costs));
  }
}

/** A stream with no handler lists only the figures that are not zero. */
function figuresOf({ handler, held, in_flight, retrying, failed, outbox, deliveries }) {
  const usual = [
    [in_flight, "in flight", "busy"],
    [held, "held", "warm"],
    [retrying, "retrying", "warm"],
    [failed, "failed", "bad"],
  ];
  const rare = [[deliveries.unheard, "unheard", "bad"]];
  if (!handler) return [...usual, ...rare].filter(([count]) => count);
  const extra = [[outbox, "waiting to start", "warm"], ...rare].filter(([count]) => count);
  return [...usual, ...extra, [deliveries.done, "done", "good"]];
}

function linesToPaste({ measured, in_use }) {
  const keys = Object.keys(measured);
  const lines = keys.map((key) => `cost.${key} = ${JSON.stringify(measured[key])}`);
  const width = Math.max(...lines.map((line) => line.length));
  const commented = (line, at) => {
    const used = JSON.stringify(in_use[keys[at]]);
    return line.endsWith(`= ${used}`) ? line : `${line.padEnd(width)}  # in use: ${used}`;
  };
  return lines.map(commented).join("\n");
}

export function troubleList(parent) {
  return new List(parent, (trouble) => `${trouble.kind} ${trouble.text}`, () => {
    const element = clone("trouble");
    const [time, kind, text] = element.children;
    const update = (trouble) => {
      element.className = trouble.kind;
      write(time, timeOfDay(trouble.at));
      write(kind, trouble.kind);
      write(text, trouble.text);
    };
    return { element, update };
  });
}
