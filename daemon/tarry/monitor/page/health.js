// Shows the state of the link and the outbox, any problems, and the owner of each shard.

import { html, redraw, write } from "./dom.js";
import { counted, duration, number, timeOfDay } from "./format.js";

const byId = (id) => document.getElementById(id);
const isSpare = (workers) => !workers.owners.some((owner) => owner.mine);

function pill(id, mood, text, title = "") {
  Object.assign(byId(id), { className: mood, title, hidden: !text });
  write(byId(id), text);
}

function notice(text) {
  byId("notice").hidden = !text;
  write(byId("notice"), text);
}

/** The current problems, the worst first. */
function faults({ problem, reload_failed, failed, braked }) {
  return [
    problem && `Not ready: ${problem}`,
    reload_failed && "The last reload failed, so the old config still runs. “tarry check” says why.",
    braked.length && `Attempts keep failing, so Tarry has slowed down “${braked.join("”, “")}”.`,
    failed && `${counted(failed, "command")} failed. “tarry failed” can show, retry or drop each.`,
  ].filter(Boolean);
}

export function showHealth(state) {
  const { mqtt, outbox, problem, unheard, clock_skew: skew, version, workers } = state;
  if (workers && isSpare(workers)) pill("link", "", "Standing by", "This worker owns no shard");
  else if (mqtt.connected) pill("link", "good", "Broker connected", mqtt.url);
  else pill("link", "bad", "Broker disconnected", mqtt.url);
  const mood = outbox && problem ? "bad" : "good";
  const waiting = outbox ? `Outbox: ${counted(outbox, "command")}` : "Outbox empty";
  pill("outbox", mood, waiting, "Commands not yet taken by the broker or begun by a handler");
  pill("unheard", "bad", unheard ? `${number(unheard)} unheard` : "", "Commands that nobody subscribed to");
  const step = `Clock moved ${duration(Math.abs(skew))} ${skew > 0 ? "forward" : "back"}`;
  pill("skew", "warm", Math.abs(skew) >= 1 ? step : "", "Deadlines were not affected");
  notice(faults(state).join("\n"));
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
