// The time from starting a process to its first 200 on /readyz, beside a bare Node server's.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { eventually, freePort, scratchFolder, startProcess, waitForPort } from '../test/support/processes.js';
import { startRedis } from '../test/support/redis.js';
import { cliPath, toYaml } from '../test/support/sluice.js';
import { perClient } from './cases.js';
import { describeMachine, median, printTable } from './machine.js';

const ROUNDS = 15;

const folder = scratchFolder();
const redis = await startRedis();
const config = join(folder.path, 'policy.yaml');
writeFileSync(config, toYaml(perClient()));

const serve = (port: number): string =>
  `require('node:http').createServer((_, response) => response.end()).listen(${port}, '127.0.0.1')`;
const sluice = (store: string) => (port: number) => [
  cliPath,
  'proxy',
  '--config',
  config,
  '--store',
  store,
  '--listen',
  '127.0.0.1:0',
  '--admin',
  `127.0.0.1:${port}`,
];
const programs: [string, (port: number) => string[]][] = [
  ['bare `node:http` server', (port) => ['-e', serve(port)]],
  ['Sluice on memory', sluice('memory://')],
  ['Sluice on Redis', sluice(redis.url)],
];

async function timeToReady(args: (port: number) => string[]): Promise<number> {
  const port = await freePort();
  const startedAt = performance.now();
  const running = startProcess(process.execPath, args(port));
  try {
    await waitForPort(port, 10_000, 2);
    await eventually(
      async () => (await fetch(`http://127.0.0.1:${port}/readyz`)).ok || Promise.reject(new Error('not ready')),
      10_000,
      2,
    );
    return performance.now() - startedAt;
  } finally {
    await running.stop();
  }
}

try {
  const times = programs.map((): number[] => []);
  for (let round = 0; round < ROUNDS; round++) {
    for (const [index, [, args]] of programs.entries()) times[index]?.push(await timeToReady(args));
  }
  const medians = times.map(median);
  const rows = programs.map(([name], index) => [
    name,
    (medians[index] ?? NaN).toFixed(0),
    ((medians[index] ?? NaN) / (medians[0] ?? NaN)).toFixed(1),
  ]);
  printTable(`Start to ready: ${describeMachine()}; medians of ${ROUNDS}`, ['program', 'ms', 'relative'], rows);
} finally {
  await redis.stop();
  folder.remove();
}
