import { afterEach, describe, expect, test } from '@jest/globals';
import { once } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Hooks } from '../../src/filters/plugin.js';
import { eventually } from '../support/processes.js';
import { backend, cleanUp, policyEntry, readAnswer, startProxy } from './harness.js';

afterEach(cleanUp);

async function sidecar(options: Parameters<typeof backend>[0] = {}, setup: Parameters<typeof startProxy>[0] = {}) {
  const app = await backend(options);
  const next = () => once(app.server, 'request') as Promise<[IncomingMessage, ServerResponse]>;
  return { app, next, ...(await startProxy({ application: app.url, ...setup })) };
}

const manual = { handle: () => true };
const withPlugin = (hooks: Hooks) => ({ route: { filters: [{ plugin: { name: 'p' } }] }, plugins: { p: hooks } });
const statuses = (text: string) => [...text.matchAll(/HTTP\/1\.1 (\d{3})/g)].map(([, status]) => Number(status));
const HANDSHAKE = 'GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: chat\r\n\r\n';
const switchTo = (protocol: string) => `HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: ${protocol}\r\n\r\n`;
const saying = (text: string) => ({ handle: ({ socket }: IncomingMessage) => (socket.write(text), true) });

describe('a body that ends with its connection', () => {
  test.each([
    ['end', 'part'],
    ['resetAndDestroy', 'aborted'],
  ] as const)("after the backend's %s, reads as %s", async (ending, outcome) => {
    const { open, next } = await sidecar(manual);
    const { outgoing, response } = open();
    outgoing.end();
    const [{ socket }] = await next();
    socket.write('HTTP/1.1 200 OK\r\nConnection: close\r\n\r\npart');
    const message = await response;
    await once(message, 'readable');
    socket[ending]();
    expect(
      await readAnswer(message).then(
        ({ body }) => body,
        ({ message }) => message,
      ),
    ).toBe(outcome);
  });

  test.each(['a half-close', 'shutdown'])('reaches an HTTP/1.0 client with a reset when %s cuts it', async (event) => {
    const { dial, next, proxy } = await sidecar(manual);
    const errors: string[] = [];
    const client = dial();
    client.socket.on('error', ({ code = '' }: NodeJS.ErrnoException) => errors.push(code));
    client.socket.write('GET / HTTP/1.0\r\n\r\n');
    (await next())[1].write('part');
    await eventually(() => expect(client.received()).toMatch(/part$/));
    if (event === 'shutdown') await proxy.close(0);
    else client.socket.end();
    await client.closed;
    expect(errors).toEqual(['ECONNRESET']);
  });
});

test('a transfer coding that would reach the client unannounced gets 502', async () => {
  const { send } = await sidecar(
    saying('HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n1\r\nz\r\n0\r\n\r\n'),
  );
  expect((await send()).json).toMatchObject({ status: 502, detail: "The backend's transfer coding is not supported." });
});

test.each([
  ['bytes that are no request', '', 'junk\r\n\r\n', [200, 400]],
  [
    'a request with a malformed body',
    '',
    'POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n',
    [200, 400],
  ],
  ['a request after its last', 'Connection: close\r\n', 'GET / HTTP/1.1\r\nHost: a\r\n\r\n', [200]],
])('a whole request gets its own answer when the client goes on with %s', async (_, header, rest, expected) => {
  const { raw, app, idle } = await sidecar();
  expect(statuses(await raw(`POST / HTTP/1.1\r\nHost: a\r\n${header}Content-Length: 3\r\n\r\npay${rest}`))).toEqual(
    expected,
  );
  expect(app.requests).toMatchObject([{ body: 'pay' }]);
  await idle();
});

test.each(['the client', 'a drain'])(
  'a refused upload can be finished when %s closes the connection',
  async (closer) => {
    const rule = { action: 'Deny', when: [{ methods: ['POST'] }] };
    const { port, proxy, app, idle } = await sidecar({}, { policies: [policyEntry(rule)] });
    if (closer === 'a drain') proxy.startDraining();
    const size = 32 << 20;
    const socket = connect({ port, host: '127.0.0.1', allowHalfOpen: true }).on('error', () => undefined);
    const header = closer === 'the client' ? 'Connection: close\r\n' : '';
    socket.write(`POST / HTTP/1.1\r\nHost: a\r\n${header}Content-Length: ${size}\r\n\r\n`);
    // As many clients do, it reads nothing until it has sent all.
    const rest = Buffer.concat([Buffer.alloc(size), Buffer.from('GET / HTTP/1.1\r\nHost: a\r\n\r\n')]);
    expect(await new Promise((resolve) => socket.write(rest, resolve))).toBeFalsy();
    expect(statuses(Buffer.concat(await socket.toArray()).toString())).toEqual([403]);
    await idle();
    expect(app.requests).toEqual([]);
  },
);

test.each([
  [
    'answers and closes',
    413,
    (response: ServerResponse) => response.writeHead(413, { Connection: 'close' }).end('big'),
  ],
  ['just closes', 502, (response: ServerResponse) => response.destroy()],
])('an upload that the backend does not read, but %s, gets %d', async (_, status, act) => {
  const { raw, idle } = await sidecar({ handle: (_, response) => (act(response), true) });
  const body = 'x'.repeat(4 << 20);
  const request = `POST / HTTP/1.1\r\nHost: a\r\nConnection: close\r\nContent-Length: ${body.length}\r\n\r\n${body}`;
  for (let round = 0; round < 10; round++) expect(statuses(await raw(request))).toEqual([status]);
  await idle();
});

describe('a POST and a kept-alive connection', () => {
  test('it takes none that the backend may be about to close as idle', async () => {
    const { send, app } = await sidecar();
    let connections = 0;
    app.server.on('connection', () => connections++);
    await send();
    await sleep(600);
    await send();
    expect(connections).toBe(1);
    await sleep(600);
    await send('/', { method: 'POST', body: 'pay' });
    expect(connections).toBe(2);
    await eventually(() => expect(app.openConnections()).toBe(1));
  });

  test('it moves to a new one if that closes before any of it was written', async () => {
    // On a slow machine the connection may be too old for a POST to take.
    await eventually(async () => {
      const { send, open, app } = await sidecar();
      await send();
      const { outgoing, response } = open('/', {
        method: 'POST',
        headers: { Expect: '100-continue', 'Content-Length': 3 },
      });
      await once(outgoing, 'continue');
      const reopened = once(app.server, 'connection');
      app.server.closeAllConnections();
      await Promise.race([reopened, response]);
      outgoing.end('pay');
      expect((await readAnswer(await response)).status).toBe(200);
      expect(app.requests).toMatchObject([{ method: 'GET' }, { method: 'POST', body: 'pay' }]);
    });
  });
});

const never = () => new Promise<undefined>(() => undefined);
test.each<[string, Hooks]>([
  ['request hook', { request: never }],
  ['response hook', { response: never }],
  [
    'transform',
    {
      response: (_, response) =>
        response.transformBody(() => ({
          [Symbol.asyncIterator]: () => ({ next: () => new Promise(() => undefined) }),
        })),
    },
  ],
])('a %s that never ends does not hold its request for ever', async (_, hooks) => {
  const { raw, idle, accessLog } = await sidecar({}, { ...withPlugin(hooks), timeouts: { stallMs: 1000 } });
  await raw('GET / HTTP/1.1\r\nHost: a\r\n\r\n');
  await idle();
  expect(accessLog).toMatchObject([{ aborted: true }]);
});

describe('a handshake', () => {
  test('gets 502 if the backend switches to HTTP/2, whatever was offered', async () => {
    const { raw, app } = await sidecar(saying(switchTo('h2c')));
    expect(statuses(await raw(HANDSHAKE))).toEqual([502]);
    await eventually(() => expect(app.openConnections()).toBe(0));
  });

  test('gets its answer when a response hook fails and an error hook takes its time', async () => {
    const hooks = { response: () => Promise.reject(new Error('no')), error: () => sleep(50) };
    const { raw } = await sidecar(saying(switchTo('chat')), withPlugin(hooks));
    expect(statuses(await raw(HANDSHAKE))).toEqual([500]);
  });

  test('opens no tunnel when a response hook changes its status', async () => {
    const hooks: Hooks = { response: (_, response) => void (response.status = 403) };
    const { dial, app } = await sidecar(saying(switchTo('chat')), withPlugin(hooks));
    const { socket, received } = dial();
    socket.write(HANDSHAKE);
    await eventually(() => expect(statuses(received())).toEqual([403]));
    await eventually(() => expect(app.openConnections()).toBe(0));
  });

  test.each([
    [63, 403, 'X-Last: 1'],
    [65, 502, 'headers are too large'],
  ])('that is answered with %d KiB of headers gets %d', async (kib, status, text) => {
    const headers = `${'X-Pad: 123456789ab\r\n'.repeat(kib * 64)}X-Last: 1\r\nContent-Length: 0`;
    const { raw } = await sidecar(saying(`HTTP/1.1 403 Forbidden\r\n${headers}\r\n\r\n`));
    const answer = await raw(HANDSHAKE);
    expect(statuses(answer)).toEqual([status]);
    expect(answer).toContain(text);
  });

  test('is waited for at shutdown', async () => {
    const { raw, next, proxy } = await sidecar(manual);
    const answer = raw(HANDSHAKE);
    const [, reply] = await next();
    const closed = proxy.close(60_000);
    await sleep(800);
    reply.writeHead(403).end();
    expect(statuses(await answer)).toEqual([403]);
    await closed;
  });
});

test('at shutdown, an idle connection may send one more request, and holds nothing up', async () => {
  const { dial, proxy } = await sidecar();
  const [late, silent] = [dial(), dial()];
  const request = 'GET / HTTP/1.1\r\nHost: a\r\n\r\n';
  for (const { socket, received } of [late, silent]) {
    socket.write(request);
    await eventually(() => expect(received()).toMatch(/}$/));
  }
  const closed = proxy.close(3_600_000);
  late.socket.write(request);
  await Promise.all([closed, late.closed, silent.closed]);
  expect(statuses(late.received())).toEqual([200, 200]);
  expect(late.received()).toContain('Connection: close');
});
