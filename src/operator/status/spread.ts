import type { Problem } from '../../control/messages.js';
import { entryOf } from '../../control/problems.js';
import type { Table } from '../../table/table.js';

/** One proxy, as far as status is concerned. */
export interface Holder {
  /** The pod's `NAMESPACE/NAME`. */
  readonly id: string;
  readonly wanted: Table;
  readonly held: Table | undefined;
  readonly problems: readonly Problem[];
  readonly refusal: string | undefined;
}

/** How far one resource has got. */
export interface Spread {
  total: number;
  current: number;
  /** From one proxy that refused the table with this generation in it. */
  refusal?: string;
  /** From one proxy that took this generation and cannot use it. */
  problem?: string;
}

const indexes = new WeakMap<Table, ReadonlyMap<string, number | undefined>>();

/** The generation of each resource in a table, by UID. */
export function generationsIn(table: Table): ReadonlyMap<string, number | undefined> {
  let index = indexes.get(table);
  if (!index) {
    index = new Map([...table.routes, ...table.policies].map(({ uid = '', generation }) => [uid, generation]));
    indexes.set(table, index);
  }
  return index;
}

/**
 * By UID, given each resource's latest generation. Proxies in the same state are counted together, so the cost
 * grows with tables rather than with pods.
 */
export function measureSpread(
  holders: readonly Holder[],
  generations: ReadonlyMap<string, number>,
): Map<string, Spread> {
  const spreads = new Map<string, Spread>();
  for (const { example, count } of cohorts(holders)) {
    const held = example.held && generationsIn(example.held);
    const problems = problemsByUid(example);
    const wanted = generationsIn(example.wanted);
    // A proxy that an edit no longer selects goes on applying the old generation until it acknowledges that edit.
    const leaving = [...(held ?? [])].filter(
      ([uid, generation]) => !wanted.has(uid) && generation !== generations.get(uid),
    );
    for (const uid of [...wanted.keys(), ...leaving.map(([uid]) => uid)]) {
      const spread = spreads.get(uid) ?? { total: 0, current: 0 };
      spreads.set(uid, spread);
      spread.total += count;
      if (!held?.has(uid) || held.get(uid) !== wanted.get(uid)) {
        if (example.refusal !== undefined) spread.refusal ??= `Pod ${example.id} refused its table: ${example.refusal}`;
      } else if (problems.has(uid)) {
        spread.problem ??= `Pod ${example.id}: ${problems.get(uid)}`;
      } else {
        spread.current += count;
      }
    }
  }
  return spreads;
}

interface Cohort {
  example: Holder;
  count: number;
}

function cohorts(holders: readonly Holder[]): Cohort[] {
  const numbers = new Map<Table | undefined, number>();
  const numberOf = (table: Table | undefined): number =>
    numbers.get(table) ?? numbers.set(table, numbers.size).size - 1;
  const byState = new Map<string, Cohort>();
  for (const holder of holders) {
    const state = JSON.stringify([numberOf(holder.wanted), numberOf(holder.held), holder.refusal, holder.problems]);
    const cohort = byState.get(state) ?? { example: holder, count: 0 };
    byState.set(state, cohort);
    cohort.count++;
    // The same pod is named whatever the order, so that a message changes only with the facts.
    if (holder.id < cohort.example.id) cohort.example = holder;
  }
  return [...byState.values()].sort((a, b) => (a.example.id < b.example.id ? -1 : 1));
}

function problemsByUid({ held, problems }: Holder): Map<string | undefined, string> {
  return new Map(problems.map((problem) => [held && entryOf(held, problem)?.uid, problem.message]));
}
