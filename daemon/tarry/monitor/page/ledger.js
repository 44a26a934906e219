// The totals so far: runs saved, time to done, costs, commands and rejections.

import { idOf, isForced } from "./batches.js";
import { List, clone, write } from "./dom.js";
import { counted, duration, keyName, number, timeOfDay } from "./format.js";

/** The two leading figures. Without a handler, Tarry cannot see when the work is done. */
export function showOutcome(element, { served, batches, runs_saved, time_to_done }, handler) {
  const say = (selector, ...texts) =>
    [...element.querySelector(selector).children].forEach((part, at) => write(part, texts[at]));
  const share = runs_saved ? ` (${Math.floor((100 * runs_saved) / served)}%)` : "";
  const tally = `${counted(served, "request")} served by ${counted(batches, "run")}`;
  say(
    ".saved",
    number(runs_saved),
    `${runs_saved === 1 ? "run" : "runs"} saved${share}`,
    batches ? tally : "No runs yet",
  );
  say(
    ".time",
    time_to_done === null ? "–" : duration(time_to_done),
    `from request to ${handler ? "done" : "command"}`,
    handler ? "On average, waiting included" : "The average wait",
  );
}

/** The trade between work and waiting, in seconds. A percentage of a small cost would be alarming and mean little. */
export function verdict({ batches, cost, wait, optimum, unbatched }) {
  if (!batches) return "Costs appear once the first batch is served.";
  if (!optimum) return "Nothing has had a cost so far.";
  const saved = unbatched - (cost - wait);
  if (saved > 0.001) return `Batching saved ${duration(saved)} of work, for ${duration(wait)} of waiting.`;
  if (wait > 0.001) return `Batches waited ${duration(wait)} in all, and have saved no work yet.`;
  return "Nothing has had to wait so far.";
}

const EXCESS_CAUSES = {
  policy: "the policy waited too long or too little",
  handler: "batches were held for a busy handler",
  brake: "batches were held while attempts kept failing",
  concurrency: "batches were held for “concurrency”",
  rate: "batches were held for “rate”",
  cooldown: "batches were held for “cooldown”",
  urgent: "urgent requests served batches early",
  flush: "flushes served batches early",
  reload: "reloads served batches early",
  footprint: "batches grew too wide to keep open",
};

export function showExcess(element, { excess }) {
  element.hidden = !excess;
  const cause = EXCESS_CAUSES[excess] ?? `“${excess}” served batches early`;
  write(element, excess ? `Over twice the optimum, mostly because ${cause}.` : "");
}

export class Bars {
  constructor(parent) {
    this.element = parent.appendChild(clone("bars"));
  }

  update(costs) {
    const most = Math.max(costs.unbatched, costs.cost, costs.optimum) || 1;
    for (const line of this.element.children) {
      const cost = costs[line.className];
      line.style.setProperty("--share", cost / most);
      line.title = line.querySelector(".term").textContent;
      write(line.querySelector("span"), costs.batches ? duration(cost, most) : "–");
    }
    const parts = `${duration(costs.cost - costs.wait)} of work + ${duration(costs.wait)} of waiting`;
    this.element.querySelector(".cost").title = parts;
  }
}

export function commandList(parent, choice) {
  return new List(parent, idOf, () => {
    const element = clone("command");
    const [time, key, forced, count] = element.children;
    const update = (batch) => {
      write(time, timeOfDay(batch.due));
      write(key, keyName(batch.key));
      const failed = batch.work?.outcome === "failed";
      write(forced, failed ? "failed" : isForced(batch) ? batch.reason : "");
      forced.classList.toggle("bad", failed);
      write(count, counted(batch.count, "request"));
      element.title = story(batch);
      element.ariaPressed = choice.holdsBatch(batch);
      element.onclick = () => choice.toggleBatch(batch);
    };
    return { element, update };
  });
}

function story({ why, work }) {
  const end = work ? ` It ${work.outcome === "done" ? "was done" : "failed"} after ${duration(work.ended - work.began)}.` : "";
  return `This batch ${why}.${end}`;
}

export function rejectionList(parent) {
  return new List(parent, (rejection) => `${rejection.at} ${rejection.topic}`, () => {
    const element = clone("rejection");
    const [time, topic, reason] = element.children;
    const update = (rejection) => {
      write(time, timeOfDay(rejection.at));
      write(topic, rejection.topic);
      write(reason, rejection.reason);
    };
    return { element, update };
  });
}
