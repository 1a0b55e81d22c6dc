import { randomBytes } from 'node:crypto';
import { expect } from '@jest/globals';
import { SignJWT } from 'jose';
import { scratchFolder } from '../../support/processes.js';
import { loopbackCertificate } from '../../support/server.js';
import { policy, route, secret } from '../../support/sluice.js';
import { burst, echo, METER, reachable, request, servedBy, statuses, withNoLoss } from '../support/client.js';
import { apply, condition, enforce, kubectl, restart, scale, settled, until } from '../support/kubectl.js';
import { SYSTEM, upgrade } from '../support/release.js';
import { scenario } from '../support/scenario.js';
import { createNamespace, deployment, INJECT, podAddress, service, serviceUrl } from '../support/workloads.js';

const PLUGIN = `export const create = ({ value }) => ({
  response(context, response) { response.headers.set('x-stamp', value); },
});`;

scenario('gateway', ({ namespace, setUp, step }) => {
  const edge = serviceUrl(SYSTEM, 'sluice-edge');
  const to = (name: string, weight?: number) => ({ service: { name, port: 80 }, weight });
  const onEdge = (name: string, spec: object, from = namespace) => route(name, { gateway: 'edge', ...spec }, from);
  const stamp = (value: string) => [{ plugin: { name: 'stamp', config: { value } } }];
  let certificate: string;

  setUp(async () => {
    const folder = scratchFolder();
    const { cert, key, pem } = loopbackCertificate(folder.path);
    certificate = pem;
    await kubectl('-n', SYSTEM, 'create', 'secret', 'tls', 'edge-tls', '--cert', cert, '--key', key).finally(
      folder.remove,
    );
    await upgrade({
      gateways: { edge: { namespaces: { [namespace]: {} }, tls: { secretName: 'edge-tls' } } },
      plugins: { stamp: PLUGIN },
    });
    await apply(
      deployment(namespace, 'stable', {
        replicas: 2,
        container: { lifecycle: { preStop: { exec: { command: ['sleep', '5'] } } } },
      }),
      service(namespace, 'stable'),
      deployment(namespace, 'canary', { labels: INJECT }),
      service(namespace, 'canary'),
    );
    await settled(namespace, 'stable');
    await settled(namespace, 'canary');
    await enforce(
      onEdge('split', { matches: [{ path: '/shop/**' }], backends: [to('stable', 90), to('canary', 10)] }),
      onEdge('canary', {
        matches: [{ path: '/shop/**', headers: [{ name: 'x-canary', value: 'yes' }] }],
        backends: [to('canary')],
      }),
    );
    await reachable(`${edge}/shop`, 3);
  });

  step('splits 90/10, and sends a header to the canary', async () => {
    const answers = await burst(`${edge}/shop`, 500);
    expect(statuses(answers)).toEqual({ 200: 500 });
    // Five standard deviations, were the choice random.
    expect(Math.abs((servedBy(answers, 'app').canary ?? 0) - 50)).toBeLessThan(34);
    expect(servedBy(await burst(`${edge}/shop`, 30, { headers: { 'x-canary': 'yes' } }), 'app')).toEqual({
      canary: 30,
    });
    expect((await request(`${edge}/elsewhere`)).status).toBe(404);
  });

  step("serves TLS with the Secret's certificate", async () => {
    // The certificate names 127.0.0.1, and Node checks it against `servername`.
    const options = { ca: certificate, servername: '127.0.0.1' };
    expect(await echo(`${edge.replace('http:', 'https:')}/shop/cart`, options)).toMatchObject({ url: '/shop/cart' });
  });

  step('limits each user of a JWT-protected Route', async () => {
    const key = randomBytes(32).toString('hex');
    const issuer = 'https://id.example.com';
    const signedIn = async (user: string, signingKey = key) => {
      const token = new SignJWT({ sub: user, iss: issuer })
        .setProtectedHeader({ alg: 'HS256' })
        .setExpirationTime('1h');
      return { headers: { authorization: `Bearer ${await token.sign(Buffer.from(signingKey))}` } };
    };
    const rules = [{ name: 'per-user', per: ['user'], limits: [{ requests: 5, window: '1h' }] }];
    await apply(secret('signing', { key }, namespace));
    const account = onEdge('account', {
      matches: [{ path: '/account/**' }],
      filters: [{ jwt: { issuer, secretRef: { name: 'signing' } } }],
      backends: [to('stable')],
    });
    await enforce(account, policy('account', { targetRefs: [{ name: 'account' }], rules }, namespace));

    const url = `${edge}/account`;
    await until(async () => expect((await request(url, await signedIn('first'))).status).toBe(200));
    expect(statuses(await burst(url, 20, await signedIn('ann')))).toEqual({ 200: 5, 429: 15 });
    expect(statuses(await burst(url, 20, await signedIn('bob')))).toEqual({ 200: 5, 429: 15 });
    expect((await request(url)).status).toBe(401);
    expect((await request(url, await signedIn('ann', 'x'.repeat(64)))).status).toBe(401);
  });

  step('reaches a new Service through discovery, with no other change', async () => {
    await enforce(onEdge('services', { discovery: { prefix: '/services' } }));
    const url = `${edge}/services/fresh/items`;
    expect((await request(url)).status).toBe(404);
    await apply(service(namespace, 'fresh', { app: 'canary' }));
    await until(async () => expect(await echo(url)).toMatchObject({ app: 'canary', url: '/items' }));
  });

  step('does not accept a Route from a namespace that is not listed, and says why', async () => {
    const outsider = `${namespace}-outsider`;
    await createNamespace(outsider);
    const intruder = onEdge('intruder', { priority: 100, filters: [{ respond: { status: 418 } }] }, outsider);
    await apply(intruder);
    await condition(intruder, 'Accepted', { status: 'False', message: expect.stringContaining(outsider) });
    expect((await request(`${edge}/shop`)).status).toBe(200);
  });

  step("runs the chart's plug-ins, on the gateway and in a sidecar", async () => {
    await enforce(
      onEdge('stamped', { matches: [{ path: '/stamped' }], filters: stamp('gateway'), backends: [to('stable')] }),
      route('stamped-sidecar', { matches: [{ path: '/stamped' }], filters: stamp('sidecar') }, namespace),
    );
    const [canary] = await settled(namespace, 'canary');
    expect((await request(`${edge}/stamped`)).headers['x-stamp']).toBe('gateway');
    expect((await request(`${podAddress(canary)}/stamped`)).headers['x-stamp']).toBe('sidecar');
  });

  step('a rolling restart and a scale-down of the backends fail no request and lose no count', async () => {
    await enforce(policy('meter', { gateway: 'edge', rules: [METER] }, namespace));
    await withNoLoss(`${edge}/shop`, async () => {
      await Promise.all([restart(namespace, 'stable'), restart(namespace, 'canary')]);
      await scale(namespace, 'stable', 1);
    });
  });

  step('nor do those of the gateway', () =>
    withNoLoss(`${edge}/shop`, async () => {
      await restart(SYSTEM, 'sluice-edge');
      await scale(SYSTEM, 'sluice-edge', 1);
    }),
  );
});
