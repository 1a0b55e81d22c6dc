import { afterAll, beforeAll, describe, expect, test } from '@jest/globals';
import { readFileSync } from 'node:fs';
import { request, type IncomingHttpHeaders, type IncomingMessage } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { importZuul } from '../../src/zuul/import.js';
import { printManifests } from '../../src/zuul/print.js';
import { startBackend, type Backend } from '../support/backend.js';
import { eventually } from '../support/processes.js';
import { route, startSluice, toYaml } from '../support/sluice.js';
import { moreCases } from './more-cases.js';

/** By lower-case name: an exact value, absent, or a number in a range. */
type ExpectedHeaders = Record<string, string | null | { min: number; max: number }>;

export interface Step {
  path: string;
  method?: string;
  headers?: Record<string, string>;
  waitMs?: number;
  /** How the backend answers every call that this request causes. */
  upstream?: { status?: number; delayMs?: number; headers?: Record<string, string> };
  expectStatus: number;
  expectUpstreamPath?: string;
  expectUpstreamCalls?: number;
  expectHeaders?: ExpectedHeaders;
  expectUpstreamHeaders?: ExpectedHeaders;
}

export interface Case {
  name: string;
  zuulConfig: string;
  requests: Step[];
}

const cases: Case[] = JSON.parse(readFileSync(new URL('cases.json', import.meta.url), 'utf8'));

function expectHeaders(actual: IncomingHttpHeaders, expected: ExpectedHeaders = {}) {
  for (const [name, wanted] of Object.entries(expected)) {
    const value = actual[name] === undefined ? null : String(actual[name]);
    const inRange =
      typeof wanted === 'object' && wanted && value !== null && +value >= wanted.min && +value <= wanted.max;
    if (!inRange) expect({ [name]: value }).toEqual({ [name]: wanted });
  }
}

/** One proxy serves every case in turn. Each run gets a namespace of its own, and so fresh counters. */
function sharedProxy(args: (backend: Backend) => string[]) {
  let backend: Backend;
  let sluice: Awaited<ReturnType<typeof startSluice>>;
  let answer: Step['upstream'];
  let runs = 0;

  beforeAll(async () => {
    backend = await startBackend({
      handle(_, response) {
        const { status = 200, delayMs = 0, headers } = answer ?? {};
        setTimeout(() => response.writeHead(status, headers).end(), delayMs);
        return true;
      },
    });
    sluice = await startSluice(
      [route('start', { filters: [{ respond: {} }] })],
      ['--trusted-proxies', '127.0.0.1/32', ...args(backend)],
    );
  });
  afterAll(() => Promise.all([sluice?.stop(), backend?.stop()]));

  function send({ path, method, headers }: Pick<Step, 'path' | 'method' | 'headers'>) {
    return new Promise<IncomingMessage>((resolve, reject) => {
      const options = { host: '127.0.0.1', port: sluice.port, path, method, headers };
      request(options, (response) => response.resume().on('end', () => resolve(response)))
        .on('error', reject)
        .end();
    });
  }

  async function load(zuulConfig: string) {
    const namespace = `run-${++runs}`;
    const text = zuulConfig.replaceAll('${UPSTREAM}', backend.url).replaceAll('${UPSTREAM_HOSTPORT}', backend.address);
    const { manifests } = importZuul([{ name: 'application.yml', text }]);
    const marker = route('loaded', {
      priority: 1000,
      matches: [{ path: `/${namespace}` }],
      filters: [{ respond: { status: 218 } }],
    });
    const placed = manifests.map((manifest) => ({ ...manifest, metadata: { ...manifest.metadata, namespace } }));
    sluice.write(`${printManifests(placed)}---\n${toYaml([marker])}`);
    await eventually(async () => expect((await send({ path: `/${namespace}` })).statusCode).toBe(218), 30_000, 20);
  }

  async function run({ zuulConfig, requests }: Case) {
    await load(zuulConfig);
    for (const step of requests) {
      if (step.waitMs) await sleep(step.waitMs);
      answer = step.upstream;
      const before = backend.requests.length;
      const response = await send(step);
      const calls = backend.requests.slice(before);
      expect([step.path, response.statusCode]).toEqual([step.path, step.expectStatus]);
      expectHeaders(response.headers, step.expectHeaders);
      if (step.expectUpstreamCalls !== undefined) expect(calls).toHaveLength(step.expectUpstreamCalls);
      if (step.expectUpstreamPath !== undefined) expect(calls[0]?.url).toBe(step.expectUpstreamPath);
      if (step.expectUpstreamHeaders) expectHeaders(calls[0]!.headers, step.expectUpstreamHeaders);
    }
  }

  /** Some cases run on the real clock, so a busy machine gets further tries. A wrong answer fails them all. */
  return (each: Case) => {
    const timed = /"(waitMs|delayMs|min)"|listOfServers/.test(JSON.stringify(each));
    return timed ? eventually(() => run(each), 20_000) : run(each);
  };
}

const isLocal = (each: Case) => each.zuulConfig.includes('forward:');

describe('as a gateway', () => {
  const check = sharedProxy(() => []);
  test.each([...cases, ...moreCases].filter((each) => !isLocal(each)))('$name', check);
});

describe('beside an application', () => {
  const check = sharedProxy((backend) => ['--upstream', backend.url]);
  test.each(moreCases.filter(isLocal))('$name', check);
});
