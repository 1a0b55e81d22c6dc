import { expect } from '@jest/globals';
import type { Json } from '../../support/apiserver.js';
import { policy } from '../../support/sluice.js';
import { echo, metric, request } from '../support/client.js';
import { admit, apply, condition, isReady, kubectl, pods, settled, TIMEOUT_FLAG, until } from '../support/kubectl.js';
import { SYSTEM } from '../support/release.js';
import { scenario } from '../support/scenario.js';
import { deployment, INJECT, lives, pod, podAddress, podTemplate } from '../support/workloads.js';

const added = ({ spec }: Json) => (spec.initContainers ?? []).map(({ name }: Json) => name);

scenario(
  'injection',
  ({ namespace, setUp, step }) => {
    const closed = policy('closed', { rules: [{ name: 'all', limits: [{ requests: 0, window: '1m' }] }] }, namespace);
    const often = { periodSeconds: 1, timeoutSeconds: 10 };
    let probed: Json;

    setUp(async () => {
      const container = {
        ports: [
          { name: 'http', containerPort: 8080 },
          { name: 'internal', containerPort: 9000 },
          { name: 'grpc', containerPort: 9500 },
        ],
        startupProbe: { tcpSocket: { port: 'http' }, ...often, failureThreshold: 120 },
        readinessProbe: { grpc: { port: 9500 }, ...often },
        livenessProbe: { httpGet: { path: '/healthz', port: 8081 }, ...often },
      };
      const annotations = { 'sluice.dev/ports': 'http,8081,grpc' };
      const finishing = {
        container: { command: ['true'], readinessProbe: undefined },
        spec: { restartPolicy: 'Never' },
      };
      await apply(closed, deployment(namespace, 'probed', { annotations, container }), {
        apiVersion: 'batch/v1',
        kind: 'Job',
        metadata: { name: 'job', namespace },
        spec: { backoffLimit: 0, template: podTemplate('job', finishing) },
      });
      [probed] = await settled(namespace, 'probed');
    });

    step('a Job in a labelled namespace gets the sidecar, and completes', async () => {
      await kubectl('-n', namespace, 'wait', 'job/job', '--for=condition=Complete', TIMEOUT_FLAG);
      expect((await pods(namespace, 'app=job')).map(added)).toEqual([['sluice-capture', 'sluice']]);
      await until(async () => {
        expect((await condition(closed, 'Programmed', { status: 'True' })).proxies).toEqual({ total: 1, current: 1 });
      });
    });

    step('every listed port is captured, and no other', async () => {
      expect((await request(podAddress(probed, 8080))).status).toBe(429);
      expect((await request(podAddress(probed, 8081))).status).toBe(429);
      expect(await echo(podAddress(probed, 9000))).toMatchObject({ port: 9000 });
    });

    step("HTTP, TCP and gRPC probes pass a limit of zero, which kubelet's headers do not", async () => {
      await until(async () => {
        const counts = (await echo(podAddress(probed, 9000))).probed;
        expect(Math.min(counts.http, counts.grpc)).toBeGreaterThan(3);
      });
      const headers = { 'user-agent': 'kube-probe/1.34' };
      expect((await request(`${podAddress(probed, 8081)}/healthz`, { headers })).status).toBe(429);
      expect(await metric(probed, 'sluice_ratelimit_decisions_total')).toBe(3);
      expect(lives(await settled(namespace, 'probed'))).toEqual([{ uid: probed.metadata.uid, restarts: [0, 0, 0] }]);
    });

    step('probes still fail when the application does', async () => {
      const fail = (probe: string) => echo(podAddress(probed, 9000), { headers: { 'x-fail-probe': probe } });
      const current = async () => (await pods(namespace, 'app=probed'))[0];
      await fail('grpc');
      await until(async () => expect(isReady(await current())).toBe(false));
      await fail('http');
      await until(async () => expect(lives([await current()])[0]?.restarts).toEqual([0, 0, 1]));
    });

    step('a second injection changes nothing', async () => {
      const { admitted } = await admit(pod(namespace, 'once'));
      expect(added(admitted)).toEqual(['sluice-capture', 'sluice']);
      const { name, labels, annotations } = admitted.metadata;
      const again = await admit({ ...admitted, metadata: { name, namespace, labels, annotations } });
      expect(again.admitted.spec).toEqual(admitted.spec);
    });

    step('pods that opt out, use the host network or have no HTTP port are left alone', async () => {
      const optedOut = await admit(pod(namespace, 'out', { labels: { 'sluice.dev/inject': 'false' } }));
      const onHost = await admit(pod(namespace, 'host', { spec: { hostNetwork: true } }));
      const portless = await admit(pod(namespace, 'portless', { container: { ports: [], readinessProbe: undefined } }));
      expect([optedOut, onHost, portless].map(({ admitted }) => added(admitted))).toEqual([[], [], []]);
      expect(optedOut.warnings).toBe('');
      expect(onHost.warnings).toContain("the node's network");
      expect(portless.warnings).toContain('no HTTP port');
    });

    step("labelled pods of Sluice's own namespace and kube-system are left alone", async () => {
      for (const spared of [SYSTEM, 'kube-system']) {
        expect(added((await admit(pod(spared, 'spared', { labels: INJECT }))).admitted)).toEqual([]);
      }
    });

    step('a misspelt label is refused', async () => {
      await expect(admit(pod(namespace, 'typo', { labels: { 'sluice.dev/inject': 'yes' } }))).rejects.toThrow(
        'sluice.dev/inject',
      );
    });
  },
  INJECT,
);
