import { afterAll, afterEach, expect, test } from '@jest/globals';
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { copyFileSync, readFileSync } from 'node:fs';
import { createServer, get } from 'node:https';
import { connect, type AddressInfo } from 'node:net';
import { connect as connectTls, type TLSSocket } from 'node:tls';
import { WebSocket, WebSocketServer } from 'ws';
import { eventually, scratchFolder } from '../support/processes.js';
import { loopbackCertificate } from '../support/server.js';
import { route, startSluice } from '../support/sluice.js';
import { backend, cleanUp, readAnswer, startProxy, url } from './harness.js';

const folders: ReturnType<typeof scratchFolder>[] = [];
afterEach(cleanUp);
afterAll(() => folders.forEach((folder) => folder.remove()));

function newCertificate() {
  const folder = scratchFolder();
  folders.push(folder);
  return loopbackCertificate(folder.path);
}

test('a listener serves TLS, and takes up a new certificate once its key is there too', async () => {
  const [first, second] = [newCertificate(), newCertificate()];
  const { port, logs } = await startProxy({
    tls: { certFile: first.cert, keyFile: first.key },
    route: { backends: [url((await backend()).url)] },
  });
  async function visit() {
    const [message] = await once(
      get({ host: '127.0.0.1', port, agent: false, ca: [first.pem, second.pem] }),
      'response',
    );
    return {
      serial: (message.socket as TLSSocket).getPeerCertificate().serialNumber,
      echo: (await readAnswer(message)).json,
    };
  }
  const serialOf = ({ pem }: { pem: string }) => new X509Certificate(pem).serialNumber;

  copyFileSync(second.cert, first.cert);
  await eventually(() =>
    expect(logs).toContainEqual(expect.objectContaining({ message: expect.stringContaining('keeping the old one') })),
  );
  expect(await visit()).toMatchObject({ serial: serialOf(first), echo: { headers: { 'x-forwarded-proto': 'https' } } });
  copyFileSync(second.key, first.key);
  await eventually(async () => expect((await visit()).serial).toBe(serialOf(second)));
});

test.each(['http', 'https'])(
  'over %s, a request has ended by the time that its client can send another',
  async (scheme) => {
    const { cert, key, pem } = newCertificate();
    const tls = scheme === 'https' ? { certFile: cert, keyFile: key } : undefined;
    const { proxy, port } = await startProxy({ tls, application: (await backend()).url });
    const socket = (tls ? connectTls : connect)({ host: '127.0.0.1', port, ca: pem });
    const inFlight: number[] = [];
    socket.on('data', () => inFlight.push(proxy.inFlight));
    for (let round = 0; round < 5; round++) {
      socket.write('GET / HTTP/1.1\r\nHost: a\r\n\r\n');
      await once(socket, 'data');
    }
    socket.destroy();
    expect(inFlight).toEqual([0, 0, 0, 0, 0]);
  },
);

test('a download in large and small chunks reaches its end', async () => {
  const { cert, key, pem } = newCertificate();
  const chunks = Array.from({ length: 150 }, (_, at) => 'abc'[at % 3].repeat([20_000, 4000, 30_000][at % 3]));
  const framed = [...chunks, ''].map((chunk) => `${chunk.length.toString(16)}\r\n${chunk}\r\n`).join('');
  // In one write, so that the proxy meets several chunks in a read.
  const answer = Buffer.from(`HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n${framed}`);
  const app = await backend({ handle: ({ socket }) => (socket.write(answer), true) });
  const { port } = await startProxy({ tls: { certFile: cert, keyFile: key }, application: app.url });
  for (let round = 0; round < 10; round++) {
    const [message] = await once(get({ host: '127.0.0.1', port, agent: false, ca: pem }), 'response');
    expect((await readAnswer(message)).body === chunks.join('')).toBe(true);
  }
}, 30_000);

test("an HTTPS backend is verified against its URL's host, whatever Host is sent", async () => {
  const { cert, key, pem } = newCertificate();
  const server = createServer({ cert: pem, key: readFileSync(key) }, (request, response) =>
    response.end(request.headers.host),
  );
  new WebSocketServer({ server }).on('connection', (socket) => socket.close(4002));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as AddressInfo;
  const sluice = await startSluice(
    [
      route('right', { preserveHost: true, backends: [{ url: `https://127.0.0.1:${port}` }] }),
      route('wrong', {
        matches: [{ path: '/wrong' }],
        preserveHost: true,
        backends: [{ url: `https://localhost:${port}` }],
      }),
    ],
    [],
    { NODE_EXTRA_CA_CERTS: cert },
  );
  try {
    expect(await (await fetch(sluice.url)).text()).toBe(`127.0.0.1:${sluice.port}`);
    expect(
      (await once(new WebSocket(`ws://127.0.0.1:${sluice.port}`, { headers: { Host: 'other.example' } }), 'close'))[0],
    ).toBe(4002);
    const refused = { status: 502, detail: 'The TLS handshake with the backend failed.' };
    expect(await (await fetch(`${sluice.url}/wrong`)).json()).toMatchObject(refused);
    const untrusting = await startProxy({ route: { backends: [url(`https://127.0.0.1:${port}`)] } });
    expect((await untrusting.send()).json).toMatchObject(refused);
  } finally {
    await sluice.stop();
    server.close().closeAllConnections();
  }
});

test('requests that are pipelined over TLS are read only a little ahead, and all are answered', async () => {
  const { cert, key, pem } = newCertificate();
  let mostInFlight = 0;
  const app = await backend({ handle: () => void (mostInFlight = Math.max(mostInFlight, proxy.inFlight)) });
  const { proxy, port } = await startProxy({ tls: { certFile: cert, keyFile: key }, application: app.url });
  const head = (path: string, header: string) => `HEAD ${path} HTTP/1.1\r\nHost: a\r\n${header}\r\n\r\n`;
  const socket = connectTls({ host: '127.0.0.1', port, ca: pem });
  const many = head('/', `Cookie: ${'c'.repeat(60_000)}`).repeat(200);
  socket.write(head('/?delay=500', 'X-A: b') + many + head('/', 'Connection: close'));
  expect(
    Buffer.concat(await socket.toArray())
      .toString()
      .split('HTTP/1.1 200'),
  ).toHaveLength(203);
  expect(mostInFlight).toBeLessThan(25);
});
