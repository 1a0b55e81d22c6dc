import { hasStatus } from '../../kube/client.js';
import type { Kind, KubeObject } from '../../kube/kinds.js';
import { errorMessage } from '../../telemetry/logger.js';
import { watchObject, type Context } from '../context.js';
import { WorkQueue } from '../work-queue.js';

export const MANAGED_BY = { 'app.kubernetes.io/managed-by': 'sluice' };

export interface Kept {
  /** Resolves once the object has been read in its right state. */
  readonly ready: Promise<unknown>;
  /** To be called when what is right may have changed. */
  refresh(): void;
}

/**
 * Calls `correct` whenever one object changes; it resolves to what it wrote, or to undefined if all was well.
 * Every replica does this, and the API server lets one write win.
 */
export function keepObject<T extends KubeObject>(
  context: Context,
  kind: Kind<T>,
  location: { readonly namespace?: string; readonly name: string },
  correct: (stored: T | undefined) => Promise<T | undefined> | undefined,
): Kept {
  const { logger, signal } = context;
  const fields = { kind: kind.kind, name: location.name };
  let markReady = (): void => undefined;
  const ready = new Promise<void>((resolve) => (markReady = resolve));

  async function work(): Promise<void> {
    await object.synced;
    if (await correct(object.current())) logger.info(fields, 'wrote credentials');
    else markReady();
  }
  function onError(error: unknown): void {
    if (!hasStatus(error, 409))
      logger.error({ ...fields, error: errorMessage(error) }, 'cannot write credentials; trying again');
  }

  const queue = new WorkQueue<string>({ work, onError, signal });
  const refresh = (): void => queue.add(location.name);
  const object = watchObject(context, kind, location, refresh);
  return { ready, refresh };
}
