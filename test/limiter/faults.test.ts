import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, test } from '@jest/globals';
import { Pool } from 'undici';
import { startBackend, type Backend } from '../support/backend.js';
import { eventually } from '../support/processes.js';
import { startRedis } from '../support/redis.js';
import { policy, route, runSluice, startSluice } from '../support/sluice.js';

// Faults that users have reported against other rate limiters, tried on real proxy processes that share one Redis.

type Proxy = Awaited<ReturnType<typeof startSluice>>;

const ENV = { SLUICE_HASH_KEY: 'a key for tests' };
const PER_USER = ['header:x-user'];
const hourly = (requests: number) => [{ requests, window: '1h' }];
const as = (user: string) => ({ 'x-user': user });

/** Each case has a policy of its own, for the paths under its name. */
const CASES: Record<string, { rules: object[]; [field: string]: unknown }> = {
  drain: {
    rules: [
      { name: 'site', limits: hourly(10) },
      { name: 'user', per: PER_USER, limits: hourly(2) },
    ],
  },
  raise: { rules: [{ name: 'r', limits: hourly(10) }] },
  inspect: { rules: [{ name: 'r', limits: hourly(5) }] },
  stacked: {
    rules: [
      {
        name: 'r',
        limits: [
          { requests: 5, window: '1s' },
          { requests: 7, window: '30m' },
          { requests: 100, window: '300m' },
        ],
      },
    ],
  },
  reset: { rules: [{ name: 'r', per: PER_USER, limits: hourly(1) }] },
  race: { rules: [{ name: 'r', limits: hourly(40) }] },
  consumers: {
    rules: [
      { name: 'a', unless: [{ headers: [{ name: 'x-user', value: 'b' }] }], limits: hourly(4) },
      { name: 'b', unless: [{ headers: [{ name: 'x-user', value: 'a' }] }], limits: hourly(8) },
      { name: 'service', limits: hourly(10) },
    ],
  },
  remaining: { rules: [{ name: 'r', per: ['header:Authorization'], limits: hourly(10) }] },
  ttl: { rules: [{ name: 'r', limits: [{ requests: 60, window: '1m' }] }] },
  steady: { rules: [{ name: 'r', limits: [{ requests: 1, window: '200ms', algorithm: 'TokenBucket' }] }] },
  slots: { rules: [{ name: 'r', per: PER_USER, limits: [{ concurrent: 2 }] }] },
  direct: {
    clientIP: { trustedProxies: ['127.0.0.0/8'] },
    rules: [{ name: 'r', per: ['clientIP'], limits: hourly(1) }],
  },
  exempt: {
    clientIP: { trustedProxies: ['127.0.0.1/32'] },
    rules: [
      { name: 'wifi', when: [{ path: '/exempt/**', clientIPs: ['192.0.2.0/24'] }], action: 'Exempt' },
      { name: 'r', per: ['clientIP'], limits: hourly(2) },
    ],
  },
  expiry: { rules: [{ name: 'r', per: PER_USER, limits: [{ requests: 1, window: '1s' }] }] },
  twins: {
    rules: [
      { name: 'short', per: ['clientIP'], limits: [{ requests: 5, window: '10m' }] },
      { name: 'long', per: ['clientIP'], limits: hourly(20) },
    ],
  },
  retry: {
    rules: [
      {
        name: 'r',
        limits: [
          { requests: 1, window: '500ms' },
          { requests: 1, window: '3s' },
        ],
      },
    ],
  },
  budget: { rules: [{ name: 'r', cost: 0, responseCost: { header: 'X-Cost' }, limits: hourly(100) }] },
  login: { rules: [{ name: 'r', countStatus: ['401'], limits: [{ requests: 2, window: '1h', blockFor: '2h' }] }] },
  queue: {
    rules: [{ name: 'r', limits: [{ requests: 1, window: '500ms', algorithm: 'TokenBucket', maxDelay: '1s' }] }],
  },
  crowd: {
    rules: [
      { name: 'site', limits: hourly(1000) },
      { name: 'team', per: ['header:x-team'], limits: [{ requests: 300, window: '1h', algorithm: 'SlidingWindow' }] },
      { name: 'user', per: PER_USER, limits: [{ requests: 1, window: '1d', algorithm: 'TokenBucket', burst: 50 }] },
    ],
  },
};

let redis: Awaited<ReturnType<typeof startRedis>>;
let backend: Backend;
let proxies: Proxy[];

function manifests() {
  const policies = Object.entries(CASES).map(([name, spec]) =>
    policy(name, { ...spec, rules: spec.rules.map((rule) => ({ when: [{ path: `/${name}/**` }], ...rule })) }),
  );
  return [...policies, ...['one', 'two'].map((name) => route(name, { matches: [{ path: `/budget/${name}` }] }))];
}

const start = (store = redis.url) =>
  startSluice(manifests(), ['--upstream', backend.url, '--store', store, '--store-timeout', '30s'], ENV);

beforeAll(async () => {
  [redis, backend] = await Promise.all([
    startRedis(),
    startBackend({
      handle: (request, response) => request.url!.endsWith('/hold') && Boolean(response.writeHead(200).write('.')),
    }),
  ]);
  proxies = await Promise.all([start(), start(), start(), start()]);
});
afterAll(async () => {
  await Promise.all(proxies.map((proxy) => proxy.stop()));
  await Promise.all([redis.stop(), backend.stop()]);
});

let turn = 0;
/** Each request goes to the next proxy. */
async function get(path: string, headers: Record<string, string> = {}, proxy = proxies[turn++ % proxies.length]) {
  const response = await fetch(`${proxy.url}${path}`, { headers });
  await response.arrayBuffer();
  return response;
}

async function passes(count: number, path: string, headers?: Record<string, string>) {
  const statuses = [];
  for (let sent = 0; sent < count; sent++) statuses.push((await get(path, headers)).status);
  expect(statuses.filter((status) => status !== 200 && status !== 429)).toEqual([]);
  return statuses.filter((status) => status === 200).length;
}

/** Changes a case's amount, and waits until every proxy has the edit. */
async function setAmount(name: string, requests: number) {
  const rule = `r${requests}`;
  CASES[name] = { rules: [{ name: rule, counter: 'r', limits: hourly(requests) }] };
  for (const proxy of proxies) proxy.write(manifests());
  for (const proxy of proxies) {
    await eventually(async () =>
      expect(await proxy.metric('sluice_ratelimit_decisions_total', { policy: `default/${name}`, rule })).toBe(0),
    );
  }
}

async function command(...args: string[]) {
  const { code, stdout, stderr } = await runSluice([...args, '--config', proxies[0].config, '--store', redis.url], {
    env: ENV,
  });
  expect({ code, stderr }).toMatchObject({ code: 0 });
  return stdout;
}

const usage = async (...args: string[]) => JSON.parse(await command('usage', ...args, '-o', 'json')).counters;
const keysOf = (name: string) => redis.command<string[]>('KEYS', `sluice:1:default/${name}:*`);

// It comes first so that its lease can run out while the other tests run.
let proxyKilledAtMs: number;
test('slots are held until the body ends, and released when the client leaves', async () => {
  const doomed = await start();
  try {
    const hold = (user: string, signal?: AbortSignal) =>
      fetch(`${doomed.url}/slots/hold`, { headers: as(user), signal });
    const leaving = new AbortController();
    const held = await Promise.all([hold('stays'), hold('stays'), hold('leaves', leaving.signal), hold('leaves')]);
    expect([await passes(1, '/slots', as('stays')), await passes(1, '/slots', as('leaves'))]).toEqual([0, 0]);
    leaving.abort();
    await eventually(async () => expect(await passes(1, '/slots', as('leaves'))).toBe(1));
    expect(held.map(({ status }) => status)).toEqual([200, 200, 200, 200]);
  } finally {
    await doomed.stop('SIGKILL');
    proxyKilledAtMs = Date.now();
  }
  expect(await passes(1, '/slots', as('stays'))).toBe(0);
});

describe('exactness', () => {
  test('a request refused by one limit does not spend the others', async () => {
    expect([await passes(10, '/drain', as('a')), await passes(2, '/drain', as('b'))]).toEqual([2, 2]);
    expect((await get('/drain', as('a'))).headers.get('ratelimit')).toContain('"drain.site";r=6;');
  });

  test('simultaneous requests do not get past the limit', async () => {
    const responses = await Promise.all(Array.from({ length: 200 }, () => get('/race')));
    expect(responses.filter(({ ok }) => ok)).toHaveLength(40);
  });

  test('20,000 requests over four proxies fill three overlapping limits exactly', async () => {
    const pools = proxies.map(({ url }) => new Pool(url, { connections: 50, pipelining: 100 }));
    const passed = new Map<string, number>();
    const statuses = new Set<number>();
    // Teams t0 and t1 are held by their own limit, t2 to t5 by their users', and the crowd that follows by the site's.
    const send = async (index: number, team: string, user: string) => {
      const headers = { 'x-team': team, 'x-user': user };
      const { statusCode, body } = await pools[Math.floor(index / 7) % 4].request({
        path: '/crowd',
        method: 'GET',
        headers,
        blocking: false,
      });
      await body.dump();
      statuses.add(statusCode);
      if (statusCode === 200) for (const name of ['site', team, user]) passed.set(name, (passed.get(name) ?? 0) + 1);
    };
    const wave = (count: number, who: (index: number) => [string, string]) =>
      Promise.all(Array.from({ length: count }, (_, index) => send(index, ...who(index))));
    await wave(20_000, (index) => [`t${index % 6}`, `u${index % 6 < 2 ? index % 60 : index % 6}`]);
    await wave(1000, (index) => [`late${index}`, `late-user${index}`]);
    await Promise.all(pools.map((pool) => pool.close()));

    expect([...statuses].sort()).toEqual([200, 429]);
    expect(['t0', 't1', 'u2', 'u3', 'u4', 'u5', 'site'].map((name) => passed.get(name))).toEqual([
      300, 300, 50, 50, 50, 50, 1000,
    ]);
    expect(backend.requests.filter(({ url }) => url === '/crowd')).toHaveLength(1000);
    expect(await Promise.all(proxies.map((proxy) => proxy.metric('sluice_store_errors_total')))).toEqual([0, 0, 0, 0]);

    // The store holds what was admitted, and nothing for the thousands that were refused.
    const stored: { rule: string; used: number }[] = await usage('crowd', '--top', '1000');
    const storedFor = (name: string) => stored.filter(({ rule }) => rule === name).map(({ used }) => used);
    const tally = (names: RegExp) => [...passed].filter(([name]) => names.test(name)).map(([, count]) => count);
    expect(['site', 'team', 'user'].map((name) => storedFor(name).sort())).toEqual(
      [/^site/, /^(t|late)\d/, /^(u|late-user)\d/].map((names) => tally(names).sort()),
    );
  }, 300_000);

  test("a consumer's limit does not replace the service's", async () => {
    expect([await passes(8, '/consumers', as('a')), await passes(8, '/consumers', as('b'))]).toEqual([4, 6]);
  });

  test('the remaining count falls steadily across proxies', async () => {
    const seen = [];
    for (let sent = 0; sent < 11; sent++) {
      const { status, headers } = await get('/remaining', { authorization: 'Bearer a' });
      seen.push(`${status} ${headers.get('x-ratelimit-remaining')}`);
    }
    expect(seen).toEqual([...[9, 8, 7, 6, 5, 4, 3, 2, 1, 0].map((left) => `200 ${left}`), '429 0']);
  });

  test.each(['Redis', 'memory'])('parallel clients get no more than the rate, on %s', async (store) => {
    const alone = store === 'memory' ? await start('memory://') : undefined;
    try {
      const startedMs = Date.now();
      let passed = 0;
      const client = async () => {
        while (Date.now() - startedMs < 1000 || passed < 3) if ((await get('/steady', {}, alone)).ok) passed++;
      };
      await Promise.all(Array.from({ length: 20 }, client));
      expect(passed).toBeLessThanOrEqual(1 + (Date.now() - startedMs) / 200);
    } finally {
      await alone?.stop();
    }
  });
});

describe('several limits', () => {
  test('stacked windows are enforced together', async () => {
    const { headers } = await get('/stacked');
    expect(headers.get('ratelimit-policy')).toBe(
      '"stacked.r.1s";q=5;w=1, "stacked.r.30m";q=7;w=1800, "stacked.r.5h";q=100;w=18000',
    );
    let passed = 1;
    await eventually(async () => expect((passed += await passes(1, '/stacked'))).toBe(7));
    await sleep(1000);
    expect((await get('/stacked')).headers.get('ratelimit')).toMatch(/1s";r=5;.*30m";r=0;.*5h";r=93;/);
  });

  test('two rules with the same selector have separate counters', async () => {
    expect(await passes(6, '/twins')).toBe(5);
    expect((await get('/twins')).headers.get('ratelimit')).toMatch(/short";r=0;.*long";r=15;/);
  });

  test('Retry-After covers the longer wait, and a retry then passes', async () => {
    const refused = await eventually(async () => {
      const response = await get('/retry');
      expect(response.status).toBe(429);
      return response;
    });
    expect(refused.headers.get('retry-after')).toMatch(/^[1-3]$/);
    await sleep(Number(refused.headers.get('retry-after')) * 1000);
    expect(await passes(1, '/retry')).toBe(1);
  });

  test('a response cost counts on a budget that two routes share', async () => {
    const statuses = [];
    for (const name of ['one', 'two', 'one'])
      statuses.push((await get(`/budget/${name}?header=X-Cost:60`, {}, proxies[0])).status);
    expect(statuses).toEqual([200, 200, 429]);
  });

  test('only failed logins count towards a lock-out', async () => {
    const seen = [];
    for (const status of [200, 200, 200, 401, 200, 401, 200])
      seen.push(await get(`/login?status=${status}`, {}, proxies[0]));
    expect(seen.map(({ status }) => status)).toEqual([200, 200, 200, 401, 200, 401, 429]);
    expect(seen[6].headers.get('retry-after')).toBe('7200');
  });

  test('a token bucket holds requests back', async () => {
    const startedMs = Date.now();
    const responses = await Promise.all([get('/queue'), get('/queue'), get('/queue')]);
    expect(responses.map(({ status }) => status)).toEqual([200, 200, 200]);
    expect(Date.now() - startedMs).toBeGreaterThanOrEqual(990);
  });
});

describe('clients', () => {
  test('without X-Forwarded-For, clients are keyed on their own addresses', async () => {
    const statuses = [];
    for (const localAddress of ['127.0.0.2', '127.0.0.3', '127.0.0.2']) {
      const pool = new Pool(proxies[0].url, { localAddress });
      const { statusCode, body } = await pool.request({ path: '/direct', method: 'GET' });
      await body.dump();
      await pool.close();
      statuses.push(statusCode);
    }
    expect(statuses).toEqual([200, 200, 429]);
  });

  test('exempt addresses pass, and spend nothing', async () => {
    const from = (address: string) => passes(5, '/exempt', { 'x-forwarded-for': address });
    expect([await from('192.0.2.7'), await from('198.51.100.7')]).toEqual([5, 2]);
    expect(await keysOf('exempt')).toEqual([expect.stringContaining('{198.51.100.7}')]);
  });
});

describe('edits and tools', () => {
  test('refusals are not counted, so raising a limit frees the difference', async () => {
    expect(await passes(50, '/raise')).toBe(10);
    await setAmount('raise', 20);
    expect(await passes(15, '/raise')).toBe(10);
  });

  test("usage is told against today's amount, and never goes negative", async () => {
    await passes(5, '/inspect');
    await setAmount('inspect', 10);
    await passes(2, '/inspect');
    expect(await usage('inspect')).toMatchObject([{ used: 7, remaining: 3 }]);
    await setAmount('inspect', 4);
    expect(await usage('inspect')).toMatchObject([{ used: 7, remaining: 0 }]);
  });

  test("one client's counter can be cleared, for every proxy", async () => {
    expect([await passes(4, '/reset', as('a')), await passes(4, '/reset', as('b'))]).toEqual([1, 1]);
    await command('reset', 'reset', '--key', 'header:x-user=a');
    expect([await passes(1, '/reset', as('a')), await passes(4, '/reset', as('b'))]).toEqual([1, 0]);
  });
});

describe('expiry', () => {
  test("a key's time to live is on the scale of its window, after a deletion too", async () => {
    await get('/ttl');
    await redis.command('DEL', ...(await keysOf('ttl')));
    await get('/ttl');
    const ttls = await Promise.all((await keysOf('ttl')).map((key) => redis.command<number>('PTTL', key)));
    expect(ttls.map((ms) => ms > 1000 && ms <= 60_000)).toEqual([true]);
  });

  test('nothing remains of clients whose windows have ended', async () => {
    const responses = await Promise.all(Array.from({ length: 200 }, (_, index) => get('/expiry', as(`u${index}`))));
    expect(responses.filter(({ ok }) => ok)).toHaveLength(200);
    await eventually(async () => expect(await keysOf('expiry')).toEqual([]));
    const unexpected = (await redis.command<string[]>('KEYS', '*')).filter(
      (key) => !/^sluice:1:(default\/|probe:).*\}$/.test(key),
    );
    expect(unexpected).toEqual([]);
    expect(await redis.command('INFO', 'keyspace')).toMatch(/keys=(\d+),expires=\1,/);
  });

  test("a dead proxy's slots are back within 30 s", async () => {
    const isOverdue = () => Date.now() - proxyKilledAtMs > 30_000;
    for (let overdue = isOverdue(); (await passes(1, '/slots', as('stays'))) === 0; overdue = isOverdue()) {
      expect(overdue).toBe(false);
      await sleep(250);
    }
  });
});
