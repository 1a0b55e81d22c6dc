import type { Adjustment, Charge, Demand, Meter, Outcome, State, Verdict } from '../stores/store.js';
import { bucket } from './bucket.js';
import { renewLease, slots } from './slots.js';
import { at, BLOCKED_UNTIL, emptyState, SEEN, type Counting } from './state.js';
import { windows } from './windows.js';

/** A counter that is being worked on. */
export interface Cell {
  readonly state: State;
  /** The meter of the latest change; undefined while there is nothing to write. */
  changedBy: Meter | undefined;
}

type Draft = { -readonly [Field in keyof Outcome]: Outcome[Field] };

function countingOf({ algorithm }: Meter): Counting {
  if (algorithm === 'TokenBucket') return bucket;
  return algorithm === 'Concurrent' ? slots : windows;
}

/** A counter's time never runs backward: it stands still until the clock has caught up. */
function advance(state: State, meter: Meter, clockMs: number): void {
  const nowMs = Math.max(clockMs, at(state, SEEN));
  countingOf(meter).advance(state, meter, nowMs);
  state[SEEN] = nowMs;
}

function isBlocked(state: State, meter: Meter): boolean {
  return meter.blockMs !== 0 && at(state, BLOCKED_UNTIL) > at(state, SEEN);
}

function examine(state: State, { meter, cost }: Charge, clockMs: number): Draft {
  advance(state, meter, clockMs);
  const counting = countingOf(meter);
  const used = counting.used(state);
  // A request that costs nothing still needs the limit not to be used up.
  const needed = Math.max(1, cost);
  const lacking = used + needed - meter.capacity;
  const waitMs = lacking > 0 ? counting.freeAtMs(state, meter, lacking) - clockMs : 0;
  const blocked = isBlocked(state, meter);
  const fits = !blocked && (lacking <= 0 || (needed <= meter.capacity && waitMs <= meter.maxDelayMs));
  return { fits, charged: false, blocked, used, waitMs, resetMs: 0, mark: 0 };
}

function take(cell: Cell, { meter, cost, lease }: Charge, outcome: Draft): void {
  outcome.mark = countingOf(meter).take(cell.state, meter, cost, lease);
  outcome.used += cost;
  outcome.charged = true;
  cell.changedBy = meter;
}

function lockOut(cell: Cell, meter: Meter, outcome: Draft): void {
  cell.state[BLOCKED_UNTIL] = at(cell.state, SEEN) + meter.blockMs;
  outcome.blocked = true;
  cell.changedBy = meter;
}

function addTimes(state: State, meter: Meter, outcome: Draft, clockMs: number): void {
  if (outcome.blocked) outcome.waitMs = Math.max(outcome.waitMs, at(state, BLOCKED_UNTIL) - clockMs);
  if (!outcome.fits) outcome.resetMs = outcome.waitMs;
  else
    outcome.resetMs =
      countingOf(meter).freeAtMs(state, meter, Math.max(1, outcome.used - meter.capacity + 1)) - clockMs;
}

/**
 * Judges one request, and changes `cells`, which holds a cell for each charge. Enforced charges are made all or not
 * at all. Shadow charges are made as they would be if all were enforced, but only for a request that is admitted.
 */
export function judge(demand: Demand, cells: readonly Cell[], clockMs: number): Verdict {
  const outcomes = new Array<Draft>(demand.length);
  let admitted = true;
  let shadowsFit = true;
  for (let index = 0; index < demand.length; index++) {
    const charge = demand[index]!;
    const outcome = (outcomes[index] = examine(cells[index]!.state, charge, clockMs));
    if (outcome.fits) continue;
    if (charge.meter.shadow) shadowsFit = false;
    else admitted = false;
  }
  for (let index = 0; index < demand.length; index++) {
    const charge = demand[index]!;
    const cell = cells[index]!;
    const outcome = outcomes[index]!;
    const { meter } = charge;
    if (admitted && (shadowsFit || !meter.shadow)) take(cell, charge, outcome);
    else if (!outcome.fits && !outcome.blocked && meter.blockMs > 0 && (admitted || !meter.shadow))
      lockOut(cell, meter, outcome);
    addTimes(cell.state, meter, outcome, clockMs);
  }
  return { admitted, outcomes };
}

export function adjust(cell: Cell, { kind, meter, units, mark }: Adjustment, clockMs: number): void {
  advance(cell.state, meter, clockMs);
  if (kind === 'add') countingOf(meter).take(cell.state, meter, units, mark);
  else if (kind === 'refund') countingOf(meter).refund(cell.state, meter, units, mark);
  else renewLease(cell.state, meter, units, mark);
  cell.changedBy = meter;
}

/** When a counter may be forgotten. A time that is not in the future means at once. */
export function expiryMs(state: State, meter: Meter): number {
  return Math.max(countingOf(meter).emptyAtMs(state, meter), at(state, BLOCKED_UNTIL));
}

export interface Reading {
  readonly used: number;
  /** Until nothing is in use. */
  readonly resetMs: number;
  /** What is left of a lock-out, or 0. */
  readonly blockedMs: number;
}

export function inspect(stored: State, meter: Meter, clockMs: number): Reading {
  const state = [...stored];
  advance(state, meter, clockMs);
  return {
    used: countingOf(meter).used(state),
    resetMs: Math.max(0, countingOf(meter).emptyAtMs(state, meter) - clockMs),
    blockedMs: isBlocked(state, meter) ? at(state, BLOCKED_UNTIL) - clockMs : 0,
  };
}

/** A counter to store. If `expiresAtMs` is not after the present, delete the key instead. */
export interface Write {
  readonly key: string;
  readonly state: State;
  readonly expiresAtMs: number;
}

class Worksheet {
  private readonly cells = new Map<string, Cell>();

  constructor(private readonly loaded: ReadonlyMap<string, State>) {}

  cell(key: string): Cell {
    let cell = this.cells.get(key);
    if (!cell)
      this.cells.set(key, (cell = { state: this.loaded.get(key)?.slice() ?? emptyState(), changedBy: undefined }));
    return cell;
  }

  writes(): Write[] {
    return [...this.cells].flatMap(([key, { state, changedBy }]) =>
      changedBy ? [{ key, state, expiresAtMs: expiryMs(state, changedBy) }] : [],
    );
  }
}

/** Applies a batch to the states loaded for its keys, which it leaves untouched. `nowMs` is whole Unix milliseconds. */
export function stepCharges(
  loaded: ReadonlyMap<string, State>,
  demands: readonly Demand[],
  nowMs: number,
): { verdicts: Verdict[]; writes: Write[] } {
  const sheet = new Worksheet(loaded);
  const verdicts = demands.map((demand) =>
    judge(
      demand,
      demand.map(({ key }) => sheet.cell(key)),
      nowMs,
    ),
  );
  return { verdicts, writes: sheet.writes() };
}

export function stepAdjustments(
  loaded: ReadonlyMap<string, State>,
  adjustments: readonly Adjustment[],
  nowMs: number,
): Write[] {
  const sheet = new Worksheet(loaded);
  for (const adjustment of adjustments) adjust(sheet.cell(adjustment.key), adjustment, nowMs);
  return sheet.writes();
}
