import type { KubeClient } from '../kube/client.js';
import type { Kind, KubeObject } from '../kube/kinds.js';
import { Watch, type WatchOptions } from '../kube/watch.js';
import { errorMessage, type Logger } from '../telemetry/logger.js';
import type { OperatorConfig } from './config.js';
import type { OperatorMetrics } from './metrics.js';

/** What every part of the operator is given. */
export interface Context {
  readonly config: OperatorConfig;
  readonly client: KubeClient;
  readonly logger: Logger;
  readonly metrics: OperatorMetrics;
  /** This replica's name. */
  readonly instance: string;
  /** Ends the part's work: at shutdown or, for the leader's parts, with its term. */
  readonly signal: AbortSignal;
}

export function watch<T extends KubeObject, V>(
  context: Context,
  kind: Kind<T>,
  options: Omit<WatchOptions<T, V>, 'onError'>,
): Watch<T, V> {
  const errors = context.metrics.watchErrors.series(kind.plural);
  const onError = (error: unknown): void => {
    errors.value++;
    context.logger.warn({ resource: kind.plural, error: errorMessage(error) }, 'a watch failed; trying again');
  };
  return new Watch(context.client, kind, { ...options, onError }, context.signal);
}

export interface ObjectWatch<T> {
  readonly synced: Promise<void>;
  current(): T | undefined;
}

/** Follows one object, which RBAC can grant by name. `onChange` is also called once if it is found missing. */
export function watchObject<T extends KubeObject>(
  context: Context,
  kind: Kind<T>,
  { namespace, name }: { readonly namespace?: string; readonly name: string },
  onChange: () => void,
): ObjectWatch<T> {
  const objects = watch(context, kind, {
    namespace,
    fieldSelector: `metadata.name=${name}`,
    reduce: (object) => object,
    onChange,
  });
  return { synced: objects.synced.then(onChange), current: () => [...objects.items.values()][0] };
}
