import type { Table, TablePolicy, TableRoute } from '../table/table.js';
import { MAX_PROXY_MESSAGE_BYTES, MAX_TEXT, type Problem } from './messages.js';

const MAX_EXPLAINED = 200;
const UNEXPLAINED = "see the pod's log";
/** Leaves room for the rest of the acknowledgement. */
const MAX_BYTES = MAX_PROXY_MESSAGE_BYTES - 1024;

/** What fits in one message. A problem that is left out would pass for success, so explanations go first. */
export function abridge(problems: readonly Problem[]): Problem[] {
  let bytes = 0;
  return problems
    .map((one, index) => ({ ...one, message: index < MAX_EXPLAINED ? one.message.slice(0, MAX_TEXT) : UNEXPLAINED }))
    .filter((one) => (bytes += Buffer.byteLength(JSON.stringify(one)) + 1) <= MAX_BYTES);
}

type Entry = TableRoute | TablePolicy;
const indexes = new WeakMap<readonly Entry[], ReadonlyMap<string, Entry>>();

/** The entry that a problem is about, if the table has it. */
export function entryOf(table: Table, { kind, id }: Problem): Entry | undefined {
  const entries: readonly Entry[] = kind === 'Route' ? table.routes : table.policies;
  let index = indexes.get(entries);
  if (!index) indexes.set(entries, (index = new Map(entries.map((entry) => [entry.id, entry]))));
  return index.get(id);
}
