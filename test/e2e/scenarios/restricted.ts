import { expect } from '@jest/globals';
import type { Json } from '../../support/apiserver.js';
import { policy, route } from '../../support/sluice.js';
import { burst, METER, reachable, statuses, withNoLoss } from '../support/client.js';
import { apply, enforce, kubectl, restart, scale, settled, until } from '../support/kubectl.js';
import { scenario } from '../support/scenario.js';
import { deployment, INJECT, service, serviceUrl } from '../support/workloads.js';

scenario(
  'restricted',
  ({ namespace, step }) => {
    const url = serviceUrl(namespace, 'orders');

    step('port capture limits a pod under restricted Pod Security', async () => {
      await apply(
        deployment(namespace, 'orders', { labels: INJECT }),
        service(namespace, 'orders', { targetPort: 'http' }),
      );
      const [{ spec }] = await settled(namespace, 'orders');
      expect(spec.initContainers.map(({ name }: Json) => name)).toEqual(['sluice']);
      await reachable(url);

      const scarce = { name: 'scarce', when: [{ path: '/scarce' }], limits: [{ requests: 5, window: '1h' }] };
      await enforce(policy('orders', { rules: [scarce, METER] }, namespace));
      expect(statuses(await burst(`${url}/scarce`, 20))).toEqual({ 200: 5, 429: 15 });
    });

    step('a rolling restart fails no request and loses no count', () =>
      withNoLoss(url, () => restart(namespace, 'orders')),
    );

    step("a Route to the pod's own Service neither loops nor counts twice", async () => {
      await scale(namespace, 'orders', 2);
      await reachable(url, 2);
      await enforce(route('own', { backends: [{ service: { name: 'orders', port: 80 } }] }, namespace));
      await withNoLoss(url, () => Promise.resolve());
    });

    step('a Service that bypasses the sidecar by number is reported', async () => {
      await apply(service(namespace, 'by-number', { app: 'orders', targetPort: 8080 }));
      await until(async () => {
        expect(await kubectl('-n', namespace, 'describe', 'rlp/orders', 'service/by-number')).toMatch(
          /by-number.*bypasses the sidecar/,
        );
      });
    });
  },
  { 'pod-security.kubernetes.io/enforce': 'restricted' },
);
