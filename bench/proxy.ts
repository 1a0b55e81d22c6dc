// Throughput, latency, Redis CPU and memory, beside other limiters. ONLY=REGEX picks rows; ROUNDS and DURATION (seconds) size the run.
import { Redis } from 'ioredis';
import { scratchFolder } from '../test/support/processes.js';
import { startRedis } from '../test/support/redis.js';
import { allEntries, type Entry } from './cases.js';
import type { Contestant } from './contestants.js';
import { describeMachine, median, memoryMb, moveToLoadCore, onProxyCore, printTable } from './machine.js';
import { requireDebianPackages, startBackend } from './nginx.js';
import { ONE_CLIENT, runWrk, type Load } from './wrk.js';

const ROUNDS = Number(process.env.ROUNDS ?? 5);
const SECONDS = Number(process.env.DURATION ?? 3);
const CONNECTIONS = 64;

interface Runner {
  readonly entry: Entry;
  readonly contestant: Contestant;
  readonly redis: Redis | undefined;
  readonly idleMb: number;
  readonly rounds: (Load & { redisUs: number })[];
  readonly addedMs: number[];
  sent: number;
  refused: number;
}

requireDebianPackages();
moveToLoadCore();
const folder = scratchFolder();
const cleanups: (() => unknown)[] = [folder.remove];

async function prepare(entry: Entry, backendPort: number): Promise<Runner> {
  const store = await (entry.store ?? startRedis)();
  cleanups.push(() => store.stop());
  const redis = new Redis(entry.store ? '' : store.url, { lazyConnect: true });
  cleanups.push(() => redis.disconnect());
  const contestant = await onProxyCore(() =>
    entry.start({ folder: folder.path, backendPort, storeUrl: store.url, redis }),
  );
  cleanups.push(() => contestant.stop());
  const idleMb = memoryMb(contestant.child.pid ?? 0, 'VmRSS');
  return {
    entry,
    contestant,
    redis: entry.store ? undefined : redis,
    idleMb,
    rounds: [],
    addedMs: [],
    sent: 0,
    refused: 0,
  };
}

async function redisCpuUs(redis: Redis | undefined): Promise<number> {
  if (!redis) return NaN;
  const seconds = [...(await redis.info('cpu')).matchAll(/^used_cpu_(?:sys|user):(.*)$/gm)];
  return seconds.reduce((sum, [, value]) => sum + Number(value) * 1e6, 0);
}

async function load(runner: Runner, connections: number, seconds: number): Promise<Load & { redisUs: number }> {
  const before = await redisCpuUs(runner.redis);
  const result = await runWrk(folder.path, runner.contestant.port, runner.entry.traffic, {
    connections,
    seconds,
    first: runner.sent,
  });
  runner.sent += result.requests;
  runner.refused += result.refused + result.socketErrors;
  return { ...result, redisUs: ((await redisCpuUs(runner.redis)) - before) / result.requests };
}

/** A fast limiter that does not count is worth nothing. */
async function verify({ entry, contestant, sent, refused }: Runner): Promise<string | undefined> {
  const passed = sent - refused;
  const counted = (await contestant.counted?.()) ?? passed;
  if (counted < passed) return `${passed} requests passed, but the store counted ${counted}`;
  if (entry.admits === undefined) return refused > 0 ? `${refused} requests failed` : undefined;
  // Traefik's bucket refills during the run.
  return passed > entry.admits * 1.5 ? `${passed} requests passed a limit of ${entry.admits}` : undefined;
}

function report(runners: readonly Runner[]): void {
  const simple = runners.find(({ entry }) => entry.group === 'one client' && entry.name === 'Sluice');
  const shown = (value: number, digits: number): string =>
    Number.isNaN(value)
      ? ''
      : value.toLocaleString('en-US', { minimumFractionDigits: digits, maximumFractionDigits: digits });
  const groups = [...new Set(runners.map(({ entry }) => entry.group))];
  const rows = groups
    .flatMap((group) => runners.filter(({ entry }) => entry.group === group))
    .map(({ entry, contestant, rounds, addedMs, idleMb }) => {
      const middle = (field: keyof Load | 'redisUs'): number => median(rounds.map((round) => round[field]));
      // Within each round, so that the machine's drift cancels out.
      const relative = median(
        rounds.map((round, index) => round.perSecond / (simple?.rounds[index]?.perSecond ?? NaN)),
      );
      return [
        entry.group,
        entry.name,
        shown(middle('perSecond'), 0),
        shown(relative, 2),
        shown(middle('p50Ms'), 1),
        shown(middle('p99Ms'), 1),
        shown(median(addedMs) * 1000, 0),
        shown(middle('redisUs'), 1),
        `${shown(idleMb, 0)} / ${shown(memoryMb(contestant.child.pid ?? 0, 'VmHWM'), 0)}`,
      ];
    });
  const head = [
    'case',
    'proxy',
    'requests/s',
    'relative',
    'p50 ms',
    'p99 ms',
    'added µs',
    'Redis µs',
    'MB at start / peak',
  ];
  printTable(`Proxies: ${describeMachine()}; medians of ${ROUNDS} rounds of ${SECONDS} s`, head, rows);
}

try {
  const backend = await startBackend(folder.path);
  cleanups.push(() => backend.stop());
  const only = new RegExp(process.env.ONLY ?? '');
  const runners: Runner[] = [];
  for (const entry of (await allEntries()).filter(({ group, name }) => only.test(`${group}: ${name}`))) {
    const runner = await prepare(entry, backend.port);
    await load(runner, CONNECTIONS, SECONDS);
    runners.push(runner);
  }
  for (let round = 1; round <= ROUNDS; round++) {
    console.error(`round ${round} of ${ROUNDS}`);
    const direct = await runWrk(folder.path, backend.port, ONE_CLIENT, { connections: 1, seconds: 1 });
    for (const runner of runners) {
      // A process that sat idle has lost its pools and shrunk its heap.
      await load(runner, CONNECTIONS, 1);
      runner.rounds.push(await load(runner, CONNECTIONS, SECONDS));
      if (runner.entry.group === 'one client') runner.addedMs.push((await load(runner, 1, 1)).p50Ms - direct.p50Ms);
    }
  }
  report(runners);
  for (const runner of runners) {
    const problem = await verify(runner).catch((error: Error) => error.message);
    if (problem === undefined) continue;
    console.error(`${runner.entry.group}: ${runner.entry.name}: ${problem}`);
    process.exitCode = 1;
  }
} finally {
  for (const cleanup of cleanups.reverse()) await cleanup();
}
