import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from '@jest/globals';
import { parse, stringify } from 'yaml';
import type { Json } from '../../support/apiserver.js';
import { scratchFolder } from '../../support/processes.js';
import { policy } from '../../support/sluice.js';
import { METER, reachable, request, withNoLoss } from '../support/client.js';
import { admit, apply, condition, enforce, kubectl, settled, TIMEOUT_FLAG } from '../support/kubectl.js';
import { CHART, SYSTEM, upgrade } from '../support/release.js';
import { scenario } from '../support/scenario.js';
import { deployment, INJECT, lives, pod, podAddress, service, serviceUrl } from '../support/workloads.js';

function edit(file: string, change: (document: Json) => void) {
  const document = parse(readFileSync(file, 'utf8'));
  change(document);
  writeFileSync(file, stringify(document));
}

/** A later version of the chart, whose policies have one more printer column. */
function writeNextChart(folder: string) {
  cpSync(CHART, folder, { recursive: true });
  edit(join(folder, 'Chart.yaml'), (chart) => Object.assign(chart, { version: '99.0.0', appVersion: '99.0.0' }));
  edit(join(folder, 'files/crds/ratelimitpolicies.yaml'), ({ spec }) => {
    spec.versions[0].additionalPrinterColumns.push({ name: 'Upgraded', type: 'string', jsonPath: '.spec.mode' });
  });
}

scenario('upgrade', ({ namespace, setUp, step }) => {
  const url = serviceUrl(namespace, 'orders');
  const limits = (fields: object = {}) => {
    const closed = { name: 'closed', when: [{ path: '/closed' }], action: 'Deny' };
    return policy('limits', { rules: [closed, METER], ...fields }, namespace);
  };

  setUp(async () => {
    await apply(deployment(namespace, 'orders', { labels: INJECT }), service(namespace, 'orders'));
    await settled(namespace, 'orders');
    await reachable(url);
    await enforce(limits());
  });

  step('helm upgrade changes a CRD and the operator, while Redis and old sidecars keep running', async () => {
    const survivors = async () =>
      lives([...(await settled(namespace, 'orders')), ...(await settled(SYSTEM, 'sluice-redis'))]);
    const operators = async () => (await settled(SYSTEM, 'sluice-operator')).map(({ metadata }) => metadata.uid);
    const [before, oldOperators] = [await survivors(), await operators()];
    const next = scratchFolder();
    writeNextChart(next.path);

    await withNoLoss(url, async () => {
      await upgrade({ accessLog: 'json' }, next.path).finally(next.remove);
      await enforce(limits({ rejection: { status: 451 } }));
    });
    expect(await kubectl('-n', namespace, 'get', 'rlp')).toContain('UPGRADED');
    expect((await request(`${url}/closed`)).status).toBe(451);
    expect(await survivors()).toEqual(before);
    expect((await operators()).filter((uid) => oldOperators.includes(uid))).toEqual([]);
  });

  step('a sidecar that cannot parse its table keeps the last one, and the status says why', async () => {
    await enforce(limits());
    const { admitted } = await admit(pod(namespace, 'older', { labels: INJECT }));
    const sidecar = admitted.spec.initContainers.find(({ name }: Json) => name === 'sluice');
    sidecar.env.push({ name: 'NODE_OPTIONS', value: '--import=/scripts/older-sidecar.mjs' });
    sidecar.volumeMounts.push({ name: 'scripts', mountPath: '/scripts' });
    const { name, labels, annotations } = admitted.metadata;
    await apply({ ...admitted, metadata: { name, namespace, labels, annotations }, status: undefined });
    const ready = await kubectl(
      '-n',
      namespace,
      'wait',
      'pod/older',
      '--for=condition=Ready',
      TIMEOUT_FLAG,
      '-o',
      'json',
    );
    const older = podAddress(JSON.parse(ready));

    await withNoLoss(older, async () => {
      await apply(limits({ rejection: { status: 451 } }));
      await condition(limits(), 'Programmed', {
        status: 'False',
        reason: 'TableRefused',
        message: expect.stringContaining('rejection'),
      });
      expect((await request(`${older}/closed`)).status).toBe(403);
      await enforce(limits());
    });
  });
});
