import { randomBytes } from 'node:crypto';
import { hasStatus } from '../../kube/client.js';
import { kinds, microTime, type KubeEvent, type ObjectReference } from '../../kube/kinds.js';
import { errorMessage } from '../../telemetry/logger.js';
import type { Context } from '../context.js';
import { counted } from '../metrics.js';
import { WorkQueue } from '../work-queue.js';
import { fitText } from '../text.js';

export interface Warning {
  readonly regarding: ObjectReference;
  readonly reason: string;
  readonly action: string;
  readonly note: string;
}

const MAX_NOTE_BYTES = 1024;
const MAX_WAITING = 1000;

/** Writes each warning as an Event of its own, because the note of an existing one cannot change. */
export function createRecorder({ client, logger, metrics, instance, signal }: Context): (warning: Warning) => void {
  const onError = (error: unknown, { reason }: KubeEvent): void =>
    logger.warn({ reason, error: errorMessage(error) }, 'cannot write an Event');

  async function work(event: KubeEvent): Promise<void> {
    try {
      await counted(metrics.writes.event, client.create(kinds.event, event));
    } catch (error) {
      // 409: an earlier attempt arrived after all. The others will not pass later, as in a namespace that is going.
      if (!hasStatus(error, 400, 403, 404, 409, 422)) throw error;
      if (!hasStatus(error, 409)) onError(error, event);
    }
  }
  const queue = new WorkQueue({ work, onError, signal, concurrency: 4 });

  return ({ regarding, reason, action, note }) => {
    if (queue.length >= MAX_WAITING) {
      metrics.writes.event.error.value++;
      return;
    }
    const stem = regarding.name.slice(0, 200).replace(/[-.]+$/, '');
    queue.add({
      metadata: { namespace: regarding.namespace, name: `${stem}.${randomBytes(8).toString('hex')}` },
      eventTime: microTime(new Date()),
      type: 'Warning',
      reportingController: 'sluice.dev/operator',
      reportingInstance: instance.slice(0, 128),
      action,
      reason,
      regarding,
      note: fitText(note, MAX_NOTE_BYTES),
    });
  };
}
