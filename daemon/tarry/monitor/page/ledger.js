// What has happened so far: costs, commands and rejections.

import { idOf, isForced } from "./batches.js";
import { List, clone, write } from "./dom.js";
import { counted, duration, keyName, timeOfDay } from "./format.js";

export const tally = ({ served, batches }) =>
  batches ? `${counted(served, "request")} → ${counted(batches, "command")}` : "No commands yet";

export function saving({ cost, unbatched }) {
  if (!unbatched) return "";
  const saved = Math.round(100 * (1 - cost / unbatched));
  if (!saved) return "the same as no batching";
  const share = cost && saved === 100 ? "over 99" : Math.abs(saved);
  return `${share}% ${saved > 0 ? "less" : "more"} than no batching`;
}

export function verdict(total) {
  if (!total.batches) return "Costs appear once the first batch is served.";
  if (!total.optimum) return "Nothing has had a cost so far.";
  return `Cost: ${saving(total)}, ${(total.cost / total.optimum).toFixed(2)}× the optimum`;
}

const EXCESS_CAUSES = {
  policy: "the policy waited too long or too little",
  handler: "batches were held for a busy handler",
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
      write(line.querySelector("span"), costs.batches ? duration(cost, most) : "–");
    }
    const parts = `${duration(costs.cost - costs.wait)} serving + ${duration(costs.wait)} waiting`;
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

function story({ opened, due, held, reason, work }) {
  const part = held ? `, of which ${duration(held)} held` : "";
  const end = work ? `; ${work.outcome} after ${duration(work.ended - work.began)}` : "";
  return `Waited ${duration(due - opened)}${part}; reason: ${reason}${end}`;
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
