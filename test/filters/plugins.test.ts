import { createDecipheriv, generateKeyPairSync, privateDecrypt, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { get, type ServerResponse } from 'node:http';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from '@jest/globals';
import { parse } from 'yaml';
import { startBackend, type Backend } from '../support/backend.js';
import { eventually, freePort, root, scratchFolder } from '../support/processes.js';
import { policy, route, runSluice, startSluice, toYaml } from '../support/sluice.js';
import { send, statuses } from './support.js';

const example = (file: string) => readFileSync(join(root, 'examples/plugins', file), 'utf8');

const FILES = {
  'tenant.js': example('tenant.js'),
  'error-body.js': example('error-body.js'),
  'encrypt.js': example('encrypt.js'),
  'trace.mjs': `
    export const create = () => {
      const note = (name) => ({ state }, detail) => void state.set('seen', [...(state.get('seen') ?? []), detail?.cause ?? name]);
      return {
        ...Object.fromEntries(['authenticate', 'key', 'request', 'forward', 'error', 'response'].map((name) => [name, note(name)])),
        finish: ({ request, state }, { status, aborted }) => console.log(JSON.stringify({ url: request.path, seen: state.get('seen'), status, aborted })),
      };
    };`,
  'helper.js': `export const shout = (text) => text.toUpperCase();`,
  'login.js': `
    import { shout } from './helper.js';
    export default { create: ({ header = 'X-Default' }) => ({
      async authenticate(context) {
        const user = context.request.header('X-Name');
        if (!user) return { status: 401, body: 'who?' };
        context.identity = { user: shout(user) };
      },
      key: async ({ request }) => request.header(header),
      request: ({ upstream, identity }) => upstream.headers.set('X-User', identity.user),
    }) };`,
  'faulty.js': `
    export function create() {
      const hook = (name) => ({ request }) => {
        if (request.query('throw') === name) throw new Error('inner detail of ' + name);
        if (request.query('reject') === name) return Promise.reject(new Error('inner detail of ' + name));
      };
      return Object.fromEntries(['authenticate', 'key', 'request', 'forward', 'response', 'finish'].map((name) => [name, hook(name)]));
    }`,
  'cut.js': `export const create = () => ({ response: (_, response) => response.transformBody(async function* (body) {
    for await (const chunk of body) yield chunk;
    throw new Error('cut');
  }) });`,
  'syntax.js': 'export function create( {',
  'picky.js': `export function create() { throw new Error('needs a setting'); }`,
  'README.md': 'Not a module.',
};

/** Lays files out as the kubelet mounts a ConfigMap. */
function mount(folder: string) {
  mkdirSync(join(folder, '..2026_01_01'));
  symlinkSync('..2026_01_01', join(folder, '..data'));
  for (const [name, text] of Object.entries(FILES)) {
    writeFileSync(join(folder, '..2026_01_01', name), text);
    symlinkSync(join('..data', name), join(folder, name));
  }
}

const folder = scratchFolder();
const recipient = generateKeyPairSync('rsa', { modulusLength: 2048 });
const held: ServerResponse[] = [];
let backend: Backend;
let sluice: Awaited<ReturnType<typeof startSluice>>;
const ask = (path: string, headers = {}) => send(sluice.port, path, headers);

beforeAll(async () => {
  mount(folder.path);
  backend = await startBackend({ handle: ({ url }, response) => url!.endsWith('/held') && held.push(response) > 0 });
  const plugin = (name: string, config?: object) => ({ plugin: { name, config } });
  const under = (name: string, filters: object[], spec = {}) =>
    route(name, { matches: [{ path: `/${name}/**` }], filters, ...spec });
  const limit = (path: string, per: string, requests: number) => ({
    name: path.slice(1).replace(/\W+/g, '-'),
    when: [{ path }],
    per: [per],
    limits: [{ requests, window: '1h' }],
  });
  const encrypt = parse(example('encrypt.yaml'));
  encrypt.spec.filters[0].plugin.config.publicKey = recipient.publicKey.export({ type: 'spki', format: 'pem' });
  const manifests = toYaml([
    encrypt,
    under('trace', [plugin('trace')]),
    under('down', [plugin('trace')], {
      backends: [{ url: `http://127.0.0.1:${await freePort()}` }],
      retries: { sameServer: 1 },
    }),
    under('login', [plugin('login', { header: 'X-Own' })]),
    under('faulty', [plugin('faulty'), plugin('error-body'), { responseHeaders: { set: { 'X-Seen': 'seen' } } }]),
    ...['cut', 'syntax', 'picky', 'absent', 'helper'].map((name) => under(name, [plugin(name)])),
    policy('keys', {
      rules: [
        limit('/trace/ok', 'plugin:trace', 100),
        limit('/trace/full', 'plugin:trace', 0),
        limit('/login/keyed', 'plugin:login', 1),
        limit('/unrouted', 'plugin:login', 1),
        limit('/keyless', 'plugin:absent', 1),
        limit('/faulty', 'plugin:faulty', 100),
        { ...limit('/faulty/**', 'plugin:faulty', 100), name: 'trial', mode: 'Shadow' },
      ],
    }),
  ]);
  sluice = await startSluice([manifests, example('tenant.yaml'), example('error-body.yaml')].join('---\n'), [
    '--upstream',
    backend.url,
    '--plugins',
    folder.path,
  ]);
});
afterAll(() => Promise.all([sluice?.stop(), backend.stop()]).finally(folder.remove));

describe('hooks', () => {
  const finished = (url: string) =>
    sluice
      .stdout()
      .split('\n')
      .filter(Boolean)
      .map((line) => JSON.parse(line))
      .filter((line) => line.url === url);

  test.each([
    ['/trace/ok', 200, ['authenticate', 'key', 'request', 'forward', 'response']],
    ['/trace/full', 429, ['authenticate', 'key', 'Limited', 'response']],
    ['/down', 502, ['authenticate', 'request', 'forward', 'forward', 'Unreachable', 'response']],
  ])('%s runs them in order', async (url, status, seen) => {
    expect((await ask(url)).status).toBe(status);
    await eventually(() => expect(finished(url)).toEqual([{ url, seen, status, aborted: false }]));
  });

  test('finish runs once when the client leaves', async () => {
    const request = get(`${sluice.url}/trace/held`).on('error', () => undefined);
    await eventually(() => expect(held).toHaveLength(1));
    request.destroy();
    await once(held.pop()!, 'close');
    await ask('/trace/after');
    await eventually(() => expect(finished('/trace/after')).toHaveLength(1));
    expect(finished('/trace/held')).toEqual([
      { url: '/trace/held', seen: ['authenticate', 'request', 'forward'], aborted: true },
    ]);
  });

  test('a plug-in logs users in, with a module beside it', async () => {
    expect((await ask('/login', { 'X-Name': 'ann' })).json.headers['x-user']).toBe('ANN');
    expect(await ask('/login')).toMatchObject({ status: 401, text: 'who?' });
  });

  test.each([
    ["the Route's instance", '/login/keyed', 'X-Own'],
    ['an instance with no config', '/unrouted', 'X-Default'],
  ])('a key comes from %s', async (_, path, header) => {
    const keys = ['a', 'a', 'b'];
    expect(await statuses(3, () => ask(path, { 'X-Name': 'ann', [header]: keys.shift()! }))).toEqual([200, 429, 200]);
  });

  test('without its plug-in, a key is one counter for all, and the log says so', async () => {
    expect(await statuses(2, () => ask('/keyless'))).toEqual([200, 429]);
    expect(sluice.stderr()).toContain('plugin:absent has no value');
  });
});

describe('faults', () => {
  test.each(['authenticate', 'key', 'request', 'forward', 'response'])(
    'a %s hook that fails fails its request alone',
    async (hook) => {
      for (const how of ['throw', 'reject']) {
        const { status, headers, text } = await ask(`/faulty?${how}=${hook}`);
        expect([status, headers['x-seen'], JSON.parse(text).error.code]).toEqual([500, 'seen', 'FilterError']);
      }
      expect((await ask('/faulty')).status).toBe(200);
      await eventually(() => expect(sluice.stderr()).toContain(`inner detail of ${hook}`));
    },
  );

  test.each(['throw', 'reject'])('a key that only a shadow rule needs may %s, and changes nothing', async (how) => {
    expect((await ask(`/faulty/shadowed?${how}=key`)).status).toBe(200);
  });

  test('a finish hook that fails changes nothing', async () => {
    for (const query of ['throw=finish', 'reject=finish', '']) expect((await ask(`/faulty?${query}`)).status).toBe(200);
  });

  test('a transform that throws does not pass for a whole body', async () => {
    await expect(ask('/cut')).rejects.toThrow();
  });

  test.each([
    ['syntax', 'syntax.js cannot be loaded'],
    ['picky', 'needs a setting'],
    ['absent', 'there is no absent.js'],
    ['helper', 'exports no function named create'],
  ])('the Route of the plug-in %s answers 500, and the log says why', async (name, reason) => {
    expect((await ask(`/${name}`)).status).toBe(500);
    expect(backend.requests.map(({ url }) => url)).not.toContain(`/${name}`);
    expect(sluice.stderr()).toContain(reason);
  });

  test('a plug-in folder that is not there stops the proxy', async () => {
    const { code, stderr } = await runSluice([
      'proxy',
      '--config',
      sluice.config,
      '--plugins',
      join(folder.path, 'none'),
      '--listen',
      '127.0.0.1:0',
      '--admin',
      '127.0.0.1:0',
    ]);
    expect([code, stderr]).toEqual([1, expect.stringContaining('cannot read the plug-in folder')]);
  });
});

describe('the examples', () => {
  test('tenant counts by the first label of the host', async () => {
    const hosts = [
      'acme.example.com',
      'acme.example.org',
      'ACME.example.com',
      'acme.example.com',
      'globex.example.com',
    ];
    expect(await statuses(5, () => ask('/reports', { Host: hosts.shift()! }))).toEqual([200, 200, 200, 429, 200]);
  });

  test('error-body replaces the body of a 429, and Retry-After stays', async () => {
    await statuses(2, () => ask('/api'));
    const { status, headers, json } = await ask('/api');
    expect([status, Number(headers['retry-after']) > 0]).toEqual([429, true]);
    expect(json).toEqual({
      error: { code: 'Limited', requestId: headers['x-request-id'], help: 'https://docs.example.com/errors' },
    });
  });

  test('encrypt streams a body that the private key opens', async () => {
    const [start, rest] = [Buffer.from('the first part'), randomBytes(3 << 20)];
    const answer = fetch(`${sluice.url}/exports/held`);
    const source = await eventually(() => held.pop() ?? Promise.reject(new Error('not asked yet')));
    source.writeHead(200, { 'Content-Length': start.length + rest.length }).write(start);
    const { headers, body } = await answer;
    const chunks: Uint8Array[] = [];
    // The rest is only sent once the start has come through.
    for await (const chunk of body!) if (chunks.push(chunk) === 1) source.end(rest);

    const sealed = Buffer.concat(chunks);
    const bytesOf = (name: string) => Buffer.from(headers.get(name)!, 'base64');
    const key = privateDecrypt({ key: recipient.privateKey, oaepHash: 'sha256' }, bytesOf('x-encryption-key'));
    const decipher = createDecipheriv('aes-256-gcm', key, bytesOf('x-encryption-nonce')).setAuthTag(
      sealed.subarray(-16),
    );
    const opened = Buffer.concat([decipher.update(sealed.subarray(0, -16)), decipher.final()]);
    expect([opened.equals(Buffer.concat([start, rest])), sealed.includes(start)]).toEqual([true, false]);
  });
});
