// Memory under steady load, with aborted downloads and a new table every two seconds. MINUTES sizes the run.
import { get } from 'node:http';
import { scratchFolder } from '../test/support/processes.js';
import { startRedis } from '../test/support/redis.js';
import { route, startSluice } from '../test/support/sluice.js';
import { MANY_CLIENTS, perClient } from './cases.js';
import { describeMachine, memoryMb, moveToLoadCore, onProxyCore, printTable } from './machine.js';
import { requireDebianPackages, startBackend } from './nginx.js';
import { runWrk } from './wrk.js';

const MINUTES = Number(process.env.MINUTES ?? 10);

requireDebianPackages();
moveToLoadCore();
const folder = scratchFolder();
const [backend, redis] = [await startBackend(folder.path), await startRedis()];
const url = `http://127.0.0.1:${backend.port}`;

let swaps = 0;
let aborts = 0;
// Each table has a Route with a new name, so that whatever is kept for a Route must be let go.
const nextTable = (): object[] => [...perClient(1e9 + ++swaps), route(`r${swaps}`, { backends: [{ url }] })];
const proxy = await onProxyCore(() =>
  startSluice(nextTable(), ['--store', redis.url, '--trusted-proxies', '127.0.0.1/32']),
);
const pid = proxy.child.pid ?? 0;

function abortDownload(): void {
  const request = get(`${proxy.url}/large`, { agent: false }, (response) => {
    response.on('error', () => undefined).destroy();
    aborts++;
  });
  request.on('error', () => undefined);
}

const timers = [setInterval(() => proxy.write(nextTable()), 2000), setInterval(abortDownload, 50)];
try {
  const rows: string[][] = [];
  let sent = 0;
  for (let minute = 1; minute <= MINUTES; minute++) {
    const load = await runWrk(folder.path, proxy.port, MANY_CLIENTS, { connections: 64, seconds: 60, first: sent });
    sent += load.requests;
    const failed = load.refused + load.socketErrors;
    if (failed > 0) process.exitCode = 1;
    rows.push(
      [minute, sent, failed, aborts, swaps, memoryMb(pid, 'VmRSS'), memoryMb(pid, 'VmHWM')].map((value) =>
        Math.round(value).toLocaleString('en-US'),
      ),
    );
    console.error(`minute ${minute} of ${MINUTES}: ${memoryMb(pid, 'VmRSS').toFixed(0)} MB`);
  }
  printTable(`Soak: ${describeMachine()}`, ['minute', 'requests', 'failed', 'aborts', 'tables', 'MB', 'peak MB'], rows);
} finally {
  timers.forEach(clearInterval);
  await Promise.all([proxy.stop(), backend.stop(), redis.stop()]);
  folder.remove();
}
