import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from '@jest/globals';
import { startBackend, type Backend } from '../support/backend.js';
import { eventually, root } from '../support/processes.js';
import { policy, route, startSluice, toYaml } from '../support/sluice.js';
import { send, statuses, utf8 } from './support.js';

let backend: Backend;
let copies: Backend;
let sluice: Awaited<ReturnType<typeof startSluice>>;
const ask = (path: string, headers = {}, method = 'GET', body?: string) =>
  send(sluice.port, path, headers, method, body);
const under = (name: string, filters: object[], spec = {}) =>
  route(name, { matches: [{ path: `/${name}/**` }], filters, ...spec });
const APP = 'https://app.example.com';

beforeAll(async () => {
  [backend, copies] = await Promise.all([startBackend(), startBackend()]);
  const manifests = toYaml([
    under('twice', [
      { rewrite: { stripPrefix: '/twice' } },
      { rewrite: { stripPrefix: '/a', addPrefix: '/x', host: 'inner:81' } },
    ]),
    route('capture', {
      matches: [{ path: '/users/{id}.json' }],
      filters: [{ rewrite: { path: '/people/{id}/card' } }],
    }),
    under('shop', [{ rewrite: { stripPrefix: '/shop', location: true } }], {
      backends: [{ url: `${backend.url}/base` }],
    }),
    under('headers', [
      {
        requestHeaders: {
          remove: ['X-Gone'],
          set: { 'X-Set': '{clientIP} {requestId}', 'X-Json': '{"a":1}', Host: 'other' },
          add: { 'X-More': 'zwölf €' },
        },
      },
      { responseHeaders: { remove: ['X-Inner'], set: { 'X-Took': '{elapsedMs}ms' }, add: { 'Set-Cookie': 'b=2' } } },
    ]),
    under('nobody', [{ requestHeaders: { set: { 'X-Team': '{claim:team}' }, add: { 'X-User': '{user}' } } }]),
    under('tenant', [{ requestHeaders: { set: { Host: '{claim:tenant}.inner' } } }]),
    under('old', [{ redirect: { status: 308, stripPrefix: '/old' } }]),
    under('secure', [{ redirect: { scheme: 'https' } }]),
    under('moved', [{ redirect: { host: 'new.example.com:8443', path: '/home' } }]),
    under('fixed', [
      { respond: { status: 418, headers: { 'X-Tea': 'thé' }, body: 'théière' } },
      { responseHeaders: { set: { 'X-Seen': 'seen' } } },
    ]),
    under('cors', [
      {
        cors: {
          origins: [APP, 'https://*.example.org'],
          methods: ['GET', 'PUT'],
          headers: ['X-Token'],
          exposeHeaders: ['Retry-After'],
          credentials: true,
          maxAge: '10m',
        },
      },
      { require: { anyOf: [{ headers: [{ name: 'X-Token' }] }] } },
    ]),
    policy('cors', {
      rules: [{ name: 'none', when: [{ path: '/cors/full' }], limits: [{ requests: 0, window: '1m' }] }],
    }),
    under('open', [{ cors: { origins: ['*'], methods: ['*'], headers: ['*'] } }]),
    under('guarded', [
      {
        require: { anyOf: [{ path: '/guarded/public/**' }, { path: '/guarded/*.css' }], status: 403, body: 'refused' },
      },
    ]),
    under('mirrored', [
      { mirror: { backend: { url: `${copies.url}/never` }, percent: 0 } },
      { mirror: { backend: { url: `${copies.url}/always` } } },
    ]),
  ]);
  sluice = await startSluice(`${manifests}---\n${readFileSync(join(root, 'examples/filters/api-keys.yaml'), 'utf8')}`, [
    '--upstream',
    backend.url,
  ]);
});
afterAll(() => Promise.all([sluice?.stop(), backend.stop(), copies.stop()]));

describe('rewrite', () => {
  test('each filter works on what the last one left', async () => {
    expect((await ask('/twice/a/b%2Fc?q=%2F')).json).toMatchObject({
      url: '/x/b%2Fc?q=%2F',
      headers: { host: 'inner:81' },
    });
    expect((await ask('/twice/ab')).json.url).toBe('/x/ab');
  });

  test('a capture adds no segment and no dots', async () => {
    expect((await ask('/users/a%2Fb%3F.json')).json.url).toBe('/people/a%2Fb%3F/card');
    expect((await ask('/users/...json')).status).toBe(400);
  });

  test("a backend's redirect is mapped back", async () => {
    const locationFor = async (location: string) =>
      (await ask(`/shop/cart?status=302&header=Location:${location}`, { Host: 'shop.example.com' })).headers.location;
    expect(await locationFor(`${backend.url}/base/login`)).toBe('http://shop.example.com/shop/login');
    expect(await locationFor('/base/login')).toBe('/shop/login');
    expect(await locationFor('https://id.example.com/base/login')).toBe('https://id.example.com/base/login');
  });
});

describe('header edits', () => {
  test('remove, set and add in both directions', async () => {
    const { json, headers } = await ask('/headers?header=X-Inner:1&header=Set-Cookie:a=1', {
      'X-Gone': '1',
      'X-Set': 'mine',
      'X-More': 'one',
    });
    expect(json.headers).toMatchObject({
      'x-set': `127.0.0.1 ${headers['x-request-id']}`,
      'x-json': '{"a":1}',
      host: 'other',
    });
    expect([json.headers['x-gone'], utf8(json.headers['x-more'])]).toEqual([undefined, 'one, zwölf €']);
    expect([headers['x-inner'], headers['set-cookie'], headers['x-took']]).toEqual([
      undefined,
      ['a=1', 'b=2'],
      expect.stringMatching(/^\d+ms$/),
    ]);
  });

  test('identity headers never come from the client, even with no identity', async () => {
    const { json } = await ask('/nobody', {
      'x-user': 'forged',
      X_User: 'forged',
      'X-Team': 'forged',
      Connection: 'X-User',
    });
    expect(json.headers['x-user']).toBe('anonymous');
    expect(json.rawHeaders).not.toContain('forged');
  });

  test('nor does a Host whose claim is missing', async () => {
    expect((await ask('/tenant', { Host: 'acme.inner' })).json.headers.host).toBe(backend.address);
  });
});

test.each([
  ['/old/a?b=c', 308, '/a?b=c'],
  ['/old//other.example', 308, '/other.example'],
  ['/old/\\other.example', 308, '/%5Cother.example'],
  ['/secure/a?b', 302, 'https://example.com/secure/a?b'],
  ['/moved/a', 302, 'http://new.example.com:8443/home'],
])('%s is redirected with %d to %s', async (path, status, location) => {
  expect(await ask(path, { Host: 'example.com:8080' })).toMatchObject({ status, headers: { location } });
});

test('respond answers by itself, through the response filters', async () => {
  const { status, text, headers } = await ask('/fixed');
  expect([status, text, utf8(headers['x-tea']), headers['x-seen']]).toEqual([418, 'théière', 'thé', 'seen']);
  expect(headers['content-type']).toBe('text/plain; charset=utf-8');
  expect(backend.requests.map(({ url }) => url)).not.toContain('/fixed');
});

describe('cors', () => {
  const preflight = (path: string, origin: string, method: string, names = 'x-token') =>
    ask(
      path,
      { Origin: origin, 'Access-Control-Request-Method': method, 'Access-Control-Request-Headers': names },
      'OPTIONS',
    );

  test.each([APP, 'https://a.b.example.org'])(
    'a preflight from %s is answered before limits and other filters',
    async (origin) => {
      expect(await preflight('/cors/full', origin, 'PUT')).toMatchObject({
        status: 204,
        headers: {
          'access-control-allow-origin': origin,
          'access-control-allow-credentials': 'true',
          'access-control-allow-methods': 'GET, PUT',
          'access-control-allow-headers': 'x-token',
          'access-control-max-age': '600',
        },
      });
    },
  );

  test.each([
    ['https://example.org', 'PUT', 'x-token'],
    ['https://notexample.org', 'PUT', 'x-token'],
    ['http://a.example.org', 'PUT', 'x-token'],
    [`${APP}.example.net`, 'PUT', 'x-token'],
    ['null', 'PUT', 'x-token'],
    [APP, 'DELETE', 'x-token'],
    [APP, 'PUT', 'x-token, x-other'],
  ])('a preflight from %s for %s with %s is refused', async (origin, method, names) => {
    const { status, headers } = await preflight('/cors', origin, method, names);
    expect([status, headers['access-control-allow-origin']]).toEqual([403, undefined]);
  });

  test('* allows whatever is asked', async () => {
    const { headers } = await preflight('/open', APP, 'PATCH', 'Authorization');
    expect(headers).toMatchObject({
      'access-control-allow-origin': '*',
      'access-control-allow-methods': 'PATCH',
      'access-control-allow-headers': 'authorization',
    });
  });

  test.each([
    ['/cors', 401],
    ['/cors/full', 429],
  ])("%s: Sluice's own %d can be read by the page", async (path, status) => {
    const headers = {
      'access-control-allow-origin': APP,
      'access-control-expose-headers': 'Retry-After',
      vary: 'Origin',
    };
    expect(await ask(path, { Origin: APP })).toMatchObject({ status, headers });
  });

  test("the backend's own grant does not widen the Route's", async () => {
    const grantTo = async (origin: string) =>
      (await ask('/cors?header=Access-Control-Allow-Origin:*', { Origin: origin, 'X-Token': '1' })).headers[
        'access-control-allow-origin'
      ];
    expect([await grantTo(APP), await grantTo('https://other.example')]).toEqual([APP, undefined]);
  });

  test('an OPTIONS that is no preflight goes to the backend', async () => {
    expect((await ask('/open', { Origin: APP }, 'OPTIONS')).json.method).toBe('OPTIONS');
  });
});

test.each([
  ['/guarded/public/a%2Fb', 200],
  ['/guarded/site.css', 200],
  ['/guarded/admin', 403],
  ['/guarded/public/../admin', 403],
  ['/guarded/admin;.css', 403],
  ['/guarded/admin%2F.css', 403],
  ['/guarded/public%2Fa', 403],
])('require holds on every reading: %s gets %d', async (path, status) => {
  expect(await ask(path)).toMatchObject(status === 200 ? { status } : { status, text: 'refused' });
});

test('mirror copies its share of requests', async () => {
  expect((await ask('/mirrored/a', {}, 'POST', 'hello')).json.body).toBe('hello');
  await eventually(() =>
    expect(copies.requests).toMatchObject([{ url: '/always/mirrored/a', method: 'POST', body: 'hello' }]),
  );
});

test('the API key example names the partner, and limits failed logins', async () => {
  const { json } = await ask('/partners/orders', { 'X-API-Key': 'replace-me-acme' });
  expect([json.url, json.headers['x-partner'], json.headers['x-api-key']]).toEqual(['/orders', 'acme', undefined]);
  expect(await statuses(6, () => ask('/partners', { 'X-API-Key': 'wrong' }))).toEqual([401, 401, 401, 401, 401, 429]);
  expect((await ask('/partners', { Origin: APP })).headers['access-control-allow-origin']).toBe(APP);
  expect((await ask('/partners', { 'X-API-Key': 'replace-me-globex' })).status).toBe(200);
});
