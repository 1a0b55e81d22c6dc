import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, expect, test } from '@jest/globals';
import { KubeConfig } from '@kubernetes/client-node';
import { KubeClient } from '../../src/kube/client.js';
import { kinds } from '../../src/kube/kinds.js';
import { Watch } from '../../src/kube/watch.js';
import { eventually } from '../support/processes.js';

// Faults that a real API server cannot be made to show.

let cleanup = () => {};
afterEach(() => cleanup());

const object = (name: string, resourceVersion: string) => ({ metadata: { name, resourceVersion } });
const event = (type: string, name: string, version: string) =>
  `${JSON.stringify({ type, object: object(name, version) })}\n`;
const page = (names: string[], next?: string) =>
  JSON.stringify({ metadata: { resourceVersion: '1', continue: next }, items: names.map((name) => object(name, '1')) });

type Step = (response: ServerResponse) => unknown;

/** Answers each request with the next step, and the last one for ever. */
async function script(steps: Step[], watchSeconds?: number) {
  const requests: { query: URLSearchParams; atMs: number }[] = [];
  const server = createServer((request, response) => {
    requests.push({ query: new URL(request.url!, 'http://api').searchParams, atMs: performance.now() });
    steps[Math.min(requests.length, steps.length) - 1]!(response);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const config = new KubeConfig();
  config.loadFromClusterAndUser(
    { name: 'c', server: `http://127.0.0.1:${(server.address() as AddressInfo).port}`, skipTLSVerify: true },
    { name: 'u' },
  );
  const stop = new AbortController();
  const [added, errors]: [unknown[], string[]] = [[], []];
  const reduce = ({ metadata: { name } }: { metadata: { name: string } }) => {
    if (name === 'unreadable') throw new Error('cannot read it');
    return name;
  };
  const options = {
    watchSeconds,
    reduce,
    onChange: (name: unknown) => added.push(name),
    onError: (error: unknown) => errors.push(String(error)),
  };
  new Watch(new KubeClient(config), kinds.namespace, options, stop.signal);
  cleanup = () => {
    stop.abort();
    server.close().closeAllConnections();
  };
  return { requests, added, errors };
}

const empty: Step = (response) => response.end(page([]));
const hang: Step = (response) => response.flushHeaders();

test('gives up on a silent connection, and resumes from the last bookmark', async () => {
  const { requests, errors, added } = await script(
    [empty, (response) => response.write(event('BOOKMARK', '', '7')), hang],
    1,
  );
  await eventually(() => expect(requests.at(-1)?.query.get('resourceVersion')).toBe('7'));
  expect(errors[0]).toContain('silent');
  expect(added).toEqual([]);
});

test('backs off when watches end cleanly but at once', async () => {
  const { requests } = await script([empty, (response) => response.end()]);
  await eventually(() => expect(requests.length).toBeGreaterThanOrEqual(5));
  expect(requests[4]!.atMs - requests[1]!.atMs).toBeGreaterThan(600);
});

test('starts a list again when its continuation expires, and shows nothing of the broken one', async () => {
  const { added } = await script([
    (response) => response.writeHead(500).end('down'),
    (response) => response.end(page(['stale'], 'more')),
    (response) => response.writeHead(410).end('{}'),
    (response) => response.end(page(['fresh'])),
    hang,
  ]);
  await eventually(() => expect(added).toEqual(['fresh']));
});

test('joins an event that is split inside a character, and drops one that is cut short', async () => {
  const bytes = Buffer.from(event('ADDED', 'é', '2'));
  const middle = bytes.indexOf('é') + 1;
  const split: Step = async (response) => {
    response.write(bytes.subarray(0, middle));
    await sleep(50);
    response.write(bytes.subarray(middle));
    response.end(event('ADDED', 'cut', '3').slice(0, 30));
  };
  const { requests, added, errors } = await script([empty, split, hang]);
  await eventually(() => expect(requests[2]?.query.get('resourceVersion')).toBe('2'));
  expect({ added, errors }).toEqual({ added: ['é'], errors: [] });
});

test('carries on past an object that it cannot read', async () => {
  const { added, errors } = await script([
    empty,
    (response) => response.write(event('ADDED', 'unreadable', '2') + event('ADDED', 'fine', '3')),
  ]);
  await eventually(() => expect(added).toEqual(['fine']));
  expect(errors).toEqual(['Error: cannot read it']);
});
