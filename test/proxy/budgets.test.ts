import { afterEach, describe, expect, test } from '@jest/globals';
import { EventEmitter, once } from 'node:events';
import fc from 'fast-check';
import { Budget } from '../../src/proxy/budget.js';
import { KeptBody } from '../../src/proxy/kept-body.js';
import { eventually } from '../support/processes.js';
import { backend, cleanUp, startProxy, url } from './harness.js';

afterEach(cleanUp);

const KIB = 1024;
const MIB = 1024 * KIB;
/** Bodies of 1 MiB that 32 MiB have room for, when the first 64 KiB of each is free. */
const BODIES = 34;

/** Reads `/hold` to its end and never ends the answer. `/stream` starts one first, and `/early` does so before reading. */
async function holdingBackend() {
  const events = new EventEmitter();
  const app = await backend({
    handle(request, response) {
      if (!['/hold', '/stream', '/early'].includes(request.url!)) return false;
      if (request.url === '/early') response.write('started');
      request.resume().on('end', () => {
        if (request.url === '/stream') response.write('started');
        events.emit('read');
      });
      return true;
    },
  });
  return { ...app, nextRead: () => once(events, 'read') };
}

describe('kept bodies', () => {
  async function setUp(route: object = {}) {
    const app = await holdingBackend();
    const proxy = await startProxy({
      route: { backends: [url(app.url)], retries: { sameServer: 1, statuses: ['503'] }, ...route },
    });
    async function upload(path: string, count: number) {
      const uploads = [];
      while (uploads.length < count) {
        const started = proxy.open(path, { method: 'PUT' });
        uploads.push(started);
        if (path === '/early') await (started.outgoing.write('x'), started.response);
        started.outgoing.end(Buffer.alloc(MIB - 1));
        await (path === '/stream' ? started.response : app.nextRead());
      }
      return uploads;
    }
    async function attempts(bytes: number) {
      const before = app.requests.length;
      const body = 'x'.repeat(bytes);
      expect((await proxy.send('/?status=503', { method: 'PUT', body })).json.body === body).toBe(true);
      return app.requests.length - before;
    }
    return { ...proxy, app, upload, attempts };
  }

  test('share 32 MiB. Past that, a large one is sent once, and a small one is still retried', async () => {
    const { upload, attempts } = await setUp();
    await upload('/hold', BODIES - 1);
    expect(await attempts(MIB)).toBe(2);
    await upload('/hold', 1);
    expect([await attempts(MIB), await attempts(64 * KIB)]).toEqual([1, 2]);
  });

  test('give their room back when their clients leave', async () => {
    const { upload, attempts, idle } = await setUp();
    for (const { outgoing } of await upload('/hold', BODIES)) outgoing.destroy();
    await idle();
    expect(await attempts(MIB)).toBe(2);
  });

  test('give their room back when the response begins', async () => {
    const { upload, attempts } = await setUp();
    await upload('/stream', BODIES);
    expect(await attempts(MIB)).toBe(2);
  });

  test('outlast an early response for a mirror, and then give their room back', async () => {
    const copy = await backend({
      handle: (request, response) => (request.resume().on('end', () => response.end()), true),
    });
    const mirrored = { filters: [{ mirror: { backend: { url: copy.url } } }], mirrors: [url(copy.url)] };
    const { upload, attempts, metric } = await setUp(mirrored);
    await upload('/early', BODIES);
    await eventually(async () => expect(await metric('sluice_mirror_requests_total', { result: 'sent' })).toBe(BODIES));
    expect(await attempts(MIB)).toBe(2);
  });

  test('read the same however they were cut up, and later chunks change no earlier reading', () => {
    const check = (chunks: Uint8Array[]) => {
      const kept = new KeptBody(new Budget(0));
      const readings = chunks.map((chunk) => kept.add(Buffer.from(chunk)) && kept.bytes);
      const expected = chunks.map((_, index) => Buffer.concat(chunks.slice(0, index + 1)));
      expect(readings.map((bytes) => bytes.toString('hex'))).toEqual(expected.map((bytes) => bytes.toString('hex')));
    };
    fc.assert(fc.property(fc.array(fc.uint8Array({ maxLength: 300, size: 'max' })), check), { seed: 1, numRuns: 30 });
  });
});

describe('pipelined requests', () => {
  const get = (path: string, header = 'X-A: b') => `GET ${path} HTTP/1.1\r\nHost: a\r\n${header}\r\n\r\n`;
  const longHeader = get('/', `Cookie: ${'c'.repeat(60_000)}`);
  const manyHeaders = get('/', Array(5000).fill('X-A: b').join('\r\n'));
  const tinyChunks = `POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n${'1\r\nx\r\n'.repeat(4000)}0\r\n\r\n`;

  test.each([
    ['a long header', longHeader, 600],
    ['many headers', manyHeaders, 60],
    ['a body in tiny chunks', tinyChunks, 40],
  ])('with %s end their connection at 32 MiB, and give the room back', async (_, request, tooMany) => {
    const app = await holdingBackend();
    const { dial, idle } = await startProxy({ application: app.url });
    const greedy = dial();
    greedy.socket.write(get('/hold') + request.repeat(tooMany));
    await greedy.closed;
    await idle();
    expect(greedy.received()).toBe('');

    const modest = dial();
    modest.socket.write(get('/?delay=300') + request.repeat(tooMany / 2) + get('/', 'Connection: close'));
    await modest.closed;
    expect(modest.received().split('HTTP/1.1 200')).toHaveLength(tooMany / 2 + 3);
  });

  test('of all connections share that room', async () => {
    const app = await holdingBackend();
    const { dial, proxy } = await startProxy({ application: app.url });
    const [first, second] = [dial(), dial()];
    first.socket.write(get('/hold') + longHeader.repeat(300));
    await eventually(() => expect(proxy.inFlight).toBe(301));
    second.socket.write(get('/hold') + longHeader.repeat(300));
    await second.closed;
    await eventually(() => expect(proxy.inFlight).toBe(301));
    expect(first.socket.destroyed).toBe(false);
  });
});

test("a call to externalAuth's service ends when its client leaves, admits nothing and logs nothing", async () => {
  const [app, service] = [await backend(), await holdingBackend()];
  let wentOn = false;
  const { open, idle, logs } = await startProxy({
    route: {
      backends: [url(app.url)],
      filters: [{ externalAuth: { url: `${service.url}/hold` } }, { plugin: { name: 'next' } }],
    },
    plugins: { next: { authenticate: () => void (wentOn = true) } },
  });
  const { outgoing } = open();
  outgoing.end();
  await service.nextRead();
  outgoing.destroy();
  // A call that ran into its time-out would end too, but with a line in the log.
  await eventually(() => expect(service.openConnections()).toBe(0), 10_000);
  await idle();
  expect([logs, wentOn, app.requests]).toEqual([[], false, []]);
});
