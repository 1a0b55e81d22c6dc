import { expect } from '@jest/globals';
import { policy } from '../../support/sluice.js';
import { burst, METER, metric, reachable, statuses, withNoFailure } from '../support/client.js';
import { admit, apply, enforce, kubectl, settled, stored, until } from '../support/kubectl.js';
import { install, uninstall } from '../support/release.js';
import { scenario } from '../support/scenario.js';
import { deployment, INJECT, lives, pod, service, serviceUrl } from '../support/workloads.js';

scenario('uninstall', ({ namespace, setUp, step }) => {
  const url = serviceUrl(namespace, 'orders');
  const limits = (requests: number) => {
    const scarce = {
      name: 'scarce',
      when: [{ path: '/scarce' }],
      per: ['query:round'],
      limits: [{ requests, window: '1h' }],
    };
    return policy('limits', { rules: [scarce, METER] }, namespace);
  };
  const storeIs = async (up: number) => {
    const [orders] = await settled(namespace, 'orders');
    await until(async () => expect(await metric(orders, 'sluice_store_up')).toBe(up));
  };

  setUp(async () => {
    await apply(deployment(namespace, 'orders', { labels: INJECT }), service(namespace, 'orders'));
    await settled(namespace, 'orders');
    await reachable(url);
    await enforce(limits(5));
  });

  step('helm uninstall leaves no webhook; resources stay, and sidecars serve on', () =>
    withNoFailure(url, async () => {
      await uninstall();
      const webhooks = 'mutatingwebhookconfigurations,validatingwebhookconfigurations';
      expect(await kubectl('get', webhooks, '-o', 'name')).not.toContain('sluice');
      const { admitted } = await until(() => admit(pod(namespace, 'labelled', { labels: INJECT })));
      expect(admitted.spec.initContainers).toBeUndefined();
      expect((await stored(limits(5))).spec.rules).toHaveLength(2);
      await storeIs(0);
      expect(statuses(await burst(`${url}/scarce?round=1`, 20))).toEqual({ 200: 5, 429: 15 });
    }),
  );

  step('a new install adopts the CRDs and the running sidecars', async () => {
    const before = lives(await settled(namespace, 'orders'));
    await withNoFailure(url, async () => {
      await install();
      await until(() => apply(limits(6)));
      await enforce(limits(6));
      await storeIs(1);
    });
    expect(statuses(await burst(`${url}/scarce?round=2`, 20))).toEqual({ 200: 6, 429: 14 });
    expect(lives(await settled(namespace, 'orders'))).toEqual(before);
  });
});
