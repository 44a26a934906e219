// The card that shows one stream.

import { Choice, batchesOf } from "./batches.js";
import { clone, write } from "./dom.js";
import { now } from "./feed.js";
import { showFootprint } from "./footprint.js";
import { counted, number, timeOfDay } from "./format.js";
import { HandlerPanel, troubleList } from "./handler.js";
import { Bars, commandList, rejectionList, showExcess, showOutcome } from "./ledger.js";
import { Timeline } from "./timeline.js";

const COMMANDS = 4;

export class Card {
  element = clone("card");
  #find = (selector) => this.element.querySelector(selector);
  #choice = new Choice(() => this.update(this.#stream));
  #timeline = new Timeline(this.#find(".timeline"), this.#choice);
  #bars = new Bars(this.#find(".score"));
  #commands = commandList(this.#find(".commands"), this.#choice);
  #rejections = rejectionList(this.#find(".rejections"));
  #handler = new HandlerPanel(this.#find(".handler"));
  #troubles = troubleList(this.#find(".troubles"));
  #stream;

  constructor() {
    this.#find(".release").onclick = this.#choice.release;
  }

  update(stream) {
    this.#stream = stream;
    const batches = batchesOf(stream);
    const say = (selector, text) => write(this.#find(selector), text);
    say("h2", stream.name);
    const cost = `${stream.model} cost model${stream.learns ? ", learned" : ""}`;
    say(".rule", `${cost} · ${stream.policy} policy`);
    say(".subscribe", stream.subscribe);
    say(".publish", stream.publish);
    say(".crowd", crowd(stream));
    say(".empty", stream.rows.length ? "" : whyEmpty(stream));
    say(".refused h3", `${number(stream.rejected)} rejected`);
    this.element.classList.toggle("idle", !stream.rows.length);
    say(".brake", stream.brake ?? "");
    this.#find(".brake").hidden = !stream.brake;
    this.#find(".troubled").hidden = !stream.troubles.length;
    this.#find(".refused").hidden = !stream.rejections.length;

    this.#choice.update(batches, now());
    this.#find(".release").hidden = !this.#choice.held;
    showFootprint(this.#find(".footprint"), stream, this.#choice.batch, batches);
    this.#showWhy(this.#choice.batch);
    this.#showHint(stream.hint);
    showOutcome(this.#find(".outcome"), stream, stream.handler);
    this.#timeline.update(stream, batches, now());
    this.#bars.update(stream);
    showExcess(this.#find(".excess"), stream);
    this.#handler.update(stream);
    this.#troubles.update(stream.troubles);
    this.#commands.update(batches.filter((batch) => !batch.open).slice(0, COMMANDS));
    this.#rejections.update(stream.rejections);
  }

  /** Explains the selected batch. */
  #showWhy(batch) {
    const line = this.#find(".why");
    line.hidden = !batch;
    if (!batch) return;
    const which = batch.open ? "The open batch" : `The batch of ${timeOfDay(batch.due)}`;
    write(line.firstElementChild, batch.key ? `${which} for ${batch.key}` : which);
    write(line.lastElementChild, `${batch.open ? "is " : ""}${batch.why}.`);
    line.classList.toggle("held", !!batch.obstacle);
  }

  #showHint(hint) {
    const box = this.#find(".hint");
    box.hidden = !hint;
    write(box.firstElementChild, hint?.text ?? "");
    write(box.lastElementChild, hint?.lines.join("\n") ?? "");
  }

  move(time) {
    const { top, bottom } = this.element.getBoundingClientRect();
    if (bottom > 0 && top < innerHeight) this.#timeline.move(time);
  }
}

function crowd({ open, open_batches, pending }) {
  if (!open_batches) return "";
  const shown = open.length < open_batches ? `; ${open.length} shown` : "";
  return `${number(open_batches)} open, with ${counted(pending, "request")}${shown}`;
}

function whyEmpty({ owned, subscribe }) {
  if (!owned) return "This worker owns no shard of this stream.";
  return `No requests yet. Publish one to ${subscribe} with “tarry send” or any MQTT client.`;
}
