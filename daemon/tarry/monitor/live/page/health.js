// The link, the outbox, what is wrong, and who owns which shard.

import { html, redraw, write } from "./dom.js";
import { counted, number, timeOfDay } from "./format.js";

const byId = (id) => document.getElementById(id);
const isSpare = (workers) => !workers.owners.some((owner) => owner.mine);

function pill(id, mood, text, title = "") {
  Object.assign(byId(id), { className: mood, title, hidden: false });
  write(byId(id), text);
}

function notice(text) {
  byId("notice").hidden = !text;
  write(byId("notice"), text);
}

export function showHealth({ mqtt, outbox, problem, version, workers }) {
  if (workers && isSpare(workers)) pill("link", "", "Standing by", "This worker owns no shard");
  else if (mqtt.connected) pill("link", "good", "Broker connected", mqtt.url);
  else pill("link", "bad", "Broker disconnected", mqtt.url);
  const mood = outbox && problem ? "bad" : "good";
  const held = outbox ? `Outbox: ${counted(outbox, "command")}` : "Outbox empty";
  pill("outbox", mood, held, "Commands that the broker has not yet taken");
  notice(problem ? `Not ready: ${problem}` : "");
  write(byId("version"), `Tarry ${version}`);
}

export function showLost(last) {
  pill("link", "bad", "No answer");
  byId("outbox").hidden = true;
  const seen = last ? ` This is how things stood at ${timeOfDay(last.now)}.` : "";
  notice(`Lost the daemon.${seen} Trying again every second.`);
}

export function showWorkers(workers) {
  byId("workers").hidden = !workers;
  if (!workers) return;
  const share = isSpare(workers)
    ? "This worker is a spare: it owns no shard at present."
    : "The figures on this page cover only this worker's shards.";
  write(byId("workers").querySelector("p"), share);
  redraw(byId("workers").querySelector("dl"), workers, () => [
    ...workers.owners.flatMap(owner),
    ...(workers.more ? [html("dt", "quiet", counted(workers.more, "more worker"))] : []),
  ]);
}

function owner({ worker, mine, count, shards }) {
  const name = worker === null ? "No owner" : mine ? `${worker} (this worker)` : worker;
  const kind = worker === null ? "chip unowned" : mine ? "chip needed" : "chip";
  const chips = shards.map((shard) => html("span", kind, shard));
  if (count > shards.length) chips.push(html("span", "quiet", `+${number(count - shards.length)}`));
  return [html("dt", "", name), html("dd", "chips", ...chips)];
}
