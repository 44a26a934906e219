// A stream's batches, and which of them is selected.

const LINGER = 1.2; // seconds that a batch stays selected after it is served

/** An id that stays the same after an open batch is served. */
export const idOf = (batch) => `${batch.row} ${batch.opened}`;

export const isForced = (batch) => !["deadline", "free"].includes(batch.reason) || !!batch.obstacle;

/** Open batches, then served ones, the latest first. Each has the arrivals that are still known. */
export function batchesOf(stream) {
  const open = stream.open.map((batch) => ({ ...batch, open: true, arrivals: [] }));
  const served = stream.recent.map((batch) => ({ ...batch, open: false, arrivals: [] }));
  const batches = [...open, ...served];
  for (const [place, at, due] of stream.arrivals) {
    const { row } = stream.rows[place];
    // A free request goes alone, even while its key has a batch open.
    const home = batches.findLast((it) => it.row === row && it.opened === at)
      ?? batches.find((it) => it.row === row && it.opened <= at && (it.open || at <= it.due));
    home?.arrivals.push({ at, due });
  }
  for (const { arrivals, opened, due } of batches) {
    if (!arrivals.length) arrivals.push({ at: opened, due }); // every batch opens with a request
  }
  return batches;
}

/** The user can pin a key or one batch. Otherwise the selection follows each batch until it ends. */
export class Choice {
  batch = null;
  #held = null; // "row" or "batch"

  constructor(changed) {
    this.changed = changed;
  }

  get held() {
    return this.#held !== null;
  }

  holdsRow = (row) => this.#held === "row" && this.batch.row === row;
  holdsBatch = (batch) => this.#held === "batch" && this.is(batch);
  is = (batch) => this.batch !== null && idOf(this.batch) === idOf(batch);

  toggleRow = (batch) => this.#hold(this.holdsRow(batch.row) ? null : "row", batch);
  toggleBatch = (batch) => this.#hold(this.holdsBatch(batch) ? null : "batch", batch);
  release = () => this.#hold(null, this.batch);

  #hold(what, batch) {
    this.#held = what;
    this.batch = batch;
    this.changed();
  }

  update(batches, now) {
    const same = batches.find(this.is);
    const sameKey = this.#held === "row" && batches.find((it) => it.row === this.batch.row);
    if (this.held && (sameKey || same)) {
      this.batch = sameKey || same;
    } else if (this.held && !this.batch.open) {
      // The batch is no longer among the recent ones, but it cannot change any more.
    } else {
      this.#held = null;
      const fullest = batches.filter((it) => it.open).sort((a, b) => b.count - a.count)[0];
      const stays = same && (same.open || now < same.due + LINGER);
      this.batch = (stays ? same : (fullest ?? batches[0])) ?? null;
    }
  }
}
