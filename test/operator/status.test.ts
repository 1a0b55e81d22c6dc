import { expect, test } from '@jest/globals';
import type { Status } from '../../src/api/status.js';
import type { Context } from '../../src/operator/context.js';
import { OperatorMetrics } from '../../src/operator/metrics.js';
import type { Cluster } from '../../src/operator/state/cluster.js';
import { track } from '../../src/operator/state/records.js';
import { StatusWriter } from '../../src/operator/status/writer.js';
import { silentLogger } from '../../src/telemetry/logger.js';
import { Metrics } from '../../src/telemetry/metrics.js';
import { eventually } from '../support/processes.js';

test('while a new leader waits for a pod, only what the last leader wrote stands', async () => {
  const tracked = track(
    'Route',
    { metadata: { namespace: 'a', name: 'r', uid: 'r', generation: 2 }, spec: {} },
    undefined,
  );
  const client = {
    patch: async (_kind: unknown, _location: unknown, { status }: { status: Status }) => ({ metadata: {}, status }),
  };
  const context = {
    client,
    logger: silentLogger,
    metrics: new OperatorMetrics(new Metrics()),
    signal: new AbortController().signal,
  };
  const newLeader = () =>
    new StatusWriter(
      context as unknown as Context,
      { tracked: () => new Map([['a/r', tracked]]) } as unknown as Cluster,
    );
  const observed = (current: number) => ({
    generation: 2,
    findings: { warnings: [] },
    spread: { total: 2, current },
    settling: true,
  });

  const writer = newLeader();
  for (const current of [0, 2]) {
    writer.observe(tracked, observed(current));
    await eventually(() => expect(tracked.stored.status?.proxies).toEqual({ total: 2, current }));
  }
  const next = newLeader();
  next.observe(tracked, observed(0));
  expect(next.backlog).toBe(0);
});
