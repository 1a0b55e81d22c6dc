import { isDeepStrictEqual } from 'node:util';
import { kinds, type DataObject } from '../../kube/kinds.js';
import { repeat } from '../coalesce.js';
import type { Context } from '../context.js';
import { keepObject, MANAGED_BY } from './kept-object.js';

/** A Secret's entries as text. */
export type Entries = Readonly<Record<string, string>>;

const RECHECK_MS = 3_600_000;

export function decodeEntries(secret: DataObject | undefined): Entries {
  return Object.fromEntries(
    Object.entries(secret?.data ?? {}).map(([name, value]) => [name, Buffer.from(value, 'base64').toString()]),
  );
}

export function encodeEntries(entries: Entries): Entries {
  return Object.fromEntries(
    Object.entries(entries).map(([name, value]) => [name, Buffer.from(value).toString('base64')]),
  );
}

export interface KeptSecret {
  readonly name: string;
  /** What the Secret should hold, given what it does. It must leave good entries as they are. */
  complete(stored: Entries): Entries | Promise<Entries>;
  /** Called, perhaps repeatedly, with entries that are stored and complete. */
  use(entries: Entries): void;
}

/** Keeps a Secret of Sluice's namespace complete. No value is used until it has been read back, so replicas agree. */
export async function keepSecret(context: Context, secret: KeptSecret): Promise<void> {
  const location = { namespace: context.config.namespace, name: secret.name };
  const kept = keepObject(context, kinds.secret, location, async (stored) => {
    const entries = decodeEntries(stored);
    const wanted = await secret.complete(entries);
    if (isDeepStrictEqual(entries, wanted)) return void secret.use(entries);
    const metadata = stored?.metadata ?? { ...location, labels: MANAGED_BY };
    return context.client.save(kinds.secret, { metadata, data: encodeEntries(wanted) });
  });
  repeat(() => kept.refresh(), RECHECK_MS, context.signal);
  await kept.ready;
}
