// Asks the daemon for its state, and keeps the daemon's time between answers.

const INTERVAL = 250; // milliseconds
const RETRY = 1000;
const PATIENCE = 4000;
const COAST = 1.5; // Seconds that the clock runs on without an answer. Any deadline may have moved.

const sleep = (time) => new Promise((wake) => setTimeout(wake, time));
const ticks = () => performance.now() / 1000;

let offset = -Infinity;
let horizon = 0;
let paused = false;

/** The daemon's time, which need not be this device's. */
export const now = () => Math.min(ticks() + offset, horizon);

/** Returns whether the page is now paused. */
export function togglePause() {
  horizon = now();
  return (paused = !paused);
}

function setClock(time) {
  // A slow answer carries an outdated time. Following every answer would make the timeline shake.
  const measured = time - ticks();
  if (measured > offset || measured < offset - 0.5) offset = measured;
  horizon = time + COAST;
}

async function ask(page) {
  try {
    const signal = AbortSignal.timeout(PATIENCE);
    const response = await fetch(`page/live.json?page=${page}`, { signal });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

/** Calls `show` with each state, or with null while there is no answer. */
export async function follow(pageWanted, show) {
  for (;;) {
    while (paused || document.hidden) await sleep(INTERVAL);
    const state = await ask(pageWanted());
    if (paused) continue;
    if (state) setClock(state.now);
    try {
      show(state);
    } catch (error) {
      reportError(error); // one state that cannot be drawn must not freeze the page
    }
    await sleep(state ? INTERVAL : RETRY);
  }
}
