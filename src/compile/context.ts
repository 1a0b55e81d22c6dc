import type { GatewayNamespaces } from '../api/gateway.js';
import type { FieldPath } from '../api/issues.js';
import type { ClientIPSettings } from '../api/policy.js';
import { resourceId, type Labels, type Metadata } from '../api/resources.js';

/** The chart's settings that bear on tables. */
export interface Installation {
  /** Sluice's own namespace. */
  readonly namespace: string;
  readonly gateways: Readonly<Record<string, GatewayNamespaces>>;
  readonly clientIP: ClientIPSettings;
}

/** Whom a table is for. */
export type ProxyTarget =
  | {
      readonly kind: 'sidecar';
      readonly installation: Installation;
      readonly namespace: string;
      readonly labels: Labels;
    }
  | { readonly kind: 'gateway'; readonly installation: Installation; readonly name: string }
  | { readonly kind: 'standalone'; readonly clientIP: ClientIPSettings };

export interface Diagnostic {
  /** The status condition that it makes false; a warning makes none false. */
  readonly condition: 'Accepted' | 'ResolvedRefs' | 'Warning';
  /** In one word, for the condition. */
  readonly reason: string;
  readonly path: FieldPath;
  readonly message: string;
}

export function warning(reason: string, path: FieldPath, message: string): Diagnostic {
  return { condition: 'Warning', reason, path, message };
}

export function originOf(metadata: Metadata): {
  id: string;
  namespace: string;
  name: string;
  uid?: string;
  generation?: number;
} {
  const { namespace, name, uid, generation } = metadata;
  return {
    id: resourceId(metadata),
    namespace,
    name,
    ...(uid && { uid }),
    ...(generation !== undefined && { generation }),
  };
}

const indexes = new WeakMap<readonly object[], Map<string, unknown>>();

export function findResource<T extends { metadata: Metadata }>(
  list: readonly T[],
  namespace: string,
  name: string,
): T | undefined {
  let index = indexes.get(list);
  if (!index) indexes.set(list, (index = new Map(list.map((item) => [resourceId(item.metadata), item]))));
  return index.get(resourceId({ namespace, name })) as T | undefined;
}

/** Own keys only: a namespace may be called `constructor`. */
export function own<T>(record: Readonly<Record<string, T>> | undefined, key: string): T | undefined {
  return record && Object.hasOwn(record, key) ? record[key] : undefined;
}

/** Remembers one result for each resource, for as long as the other things that it was made from stay the same. */
export class Memo<Key extends object, Value> {
  private readonly results = new WeakMap<Key, { inputs: readonly unknown[]; value: Value }>();

  get(key: Key, inputs: readonly unknown[], make: () => Value): Value {
    const known = this.results.get(key);
    if (known?.inputs.length === inputs.length && known.inputs.every((input, index) => input === inputs[index]))
      return known.value;
    const value = make();
    this.results.set(key, { inputs, value });
    return value;
  }
}
