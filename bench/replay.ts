/**
 * `sluice replay` beside readline alone, and its memory as the log grows. Run it after `make build`:
 *   npx tsx bench/replay.ts [LINES] [ROUNDS]
 */
import { spawnSync } from 'node:child_process';
import { appendFileSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { median } from './machine.js';

const LINES = Number(process.argv[2] ?? 1_000_000);
const ROUNDS = Number(process.argv[3] ?? 3);
const TARGET_RATIO = 15;
const LINES_A_SECOND = 200;
const START_MS = Date.UTC(2025, 2, 1);
const AGENT = 'Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 Chrome/126.0 Safari/537.36';

const CLI = fileURLToPath(new URL('../dist/cli/main.js', import.meta.url));
const POLICY = `apiVersion: sluice.dev/v1alpha1
kind: RateLimitPolicy
metadata: {name: bench}
spec:
  rules: [{name: per-client, per: [clientIP], limits: [{requests: 100, window: 1m}]}]
`;
const READLINE = `let lines = 0;
require('readline').createInterface({ input: require('fs').createReadStream(process.argv[1]) })
  .on('line', () => lines++).on('close', () => console.log(JSON.stringify({ total: lines })));`;
const REPORT_MEMORY = 'data:text/javascript,process.on("exit",()=>console.error(process.resourceUsage().maxRSS))';

type Format = (address: string, time: Date, path: string) => string;

const combined: Format = (address, time, path) => {
  const [, day, month, year, clock] = time.toUTCString().split(' ');
  return `${address} - - [${day}/${month}/${year}:${clock} +0000] "GET ${path} HTTP/1.1" 200 512 "-" "${AGENT}"`;
};

const FORMATS: Record<string, Format> = {
  combined,
  'ingress-nginx': (...request) =>
    `${combined(...request)} 312 0.012 [shop-orders-80] [] 10.1.0.7:8080 512 0.011 200 5f1c0a9e7b3d4c2a`,
  envoy: (address, time, path) =>
    `[${time.toISOString()}] "GET ${path} HTTP/1.1" 200 - 0 512 12 11 "${address}" "${AGENT}" "5f1c0a9e-7b3d" "shop.example" "10.1.0.7:8080"`,
  sluice: (clientIP, time, path) =>
    JSON.stringify({
      time,
      requestId: '5f1c0a9e7b3d4c2a',
      clientIP,
      method: 'GET',
      host: 'shop.example',
      path,
      route: '',
      status: 200,
      durationMs: 12.3,
      bytesSent: 512,
      upstreamMs: 11.1,
    }),
};

/** Every tenth line is from one greedy client, and lines are up to two seconds out of order. */
function writeLog(file: string, format: Format, lines: number, clients: number): void {
  writeFileSync(file, '');
  for (let start = 0; start < lines; start += 10_000) {
    const batch = Array.from({ length: Math.min(10_000, lines - start) }, (_, offset) => {
      const line = start + offset;
      const client = line % 10 === 0 ? 0 : (line * 7919) % clients;
      const time = new Date(START_MS + (line * 1000) / LINES_A_SECOND - ((line * 104_729) % 2000));
      return `${format(`10.${client >> 16}.${(client >> 8) & 255}.${client & 255}`, time, `/orders/${line % 1000}`)}\n`;
    });
    appendFileSync(file, batch.join(''));
  }
}

function measure(args: string[], lines: number): { seconds: number; megabytes: number; limited?: number } {
  const startedMs = performance.now();
  const { status, stdout, stderr } = spawnSync(process.execPath, ['--import', REPORT_MEMORY, ...args], {
    encoding: 'utf8',
  });
  const seconds = (performance.now() - startedMs) / 1000;
  if (status !== 0) throw new Error(stderr);
  const { total, limited } = JSON.parse(stdout) as { total: number; limited?: number };
  if (total !== lines || limited === 0) throw new Error(`read ${total} of ${lines} lines, and limited ${limited}`);
  return { seconds, megabytes: Number(stderr) / 1024, limited };
}

const folder = mkdtempSync(join(tmpdir(), 'sluice-bench-'));
const [config, log] = [join(folder, 'policy.yaml'), join(folder, 'access.log')];

function runCase(name: string, format: Format, lines: number, clients: number): void {
  writeLog(log, format, lines, clients);
  const rounds = Array.from({ length: ROUNDS }, () => ({
    bare: measure(['-e', READLINE, log], lines),
    replay: measure([CLI, 'replay', '--config', config, '-o', 'json', log], lines),
  }));
  const [bare, replay] = [
    median(rounds.map((round) => round.bare.seconds)),
    median(rounds.map((round) => round.replay.seconds)),
  ];
  const megabytes = median(rounds.map((round) => round.replay.megabytes));
  const ratio = `${(replay / bare).toFixed(1)}${replay / bare > TARGET_RATIO ? ` (over ${TARGET_RATIO})` : ''}`;
  console.log(
    `| ${name} | ${lines.toLocaleString('en-US')} | ${bare.toFixed(2)} s | ${replay.toFixed(2)} s | ${ratio} | ${megabytes.toFixed(0)} MB |`,
  );
}

try {
  writeFileSync(config, POLICY);
  console.log(`Node ${process.version}, ${cpus().length} × ${cpus()[0]?.model}, medians of ${ROUNDS}\n`);
  console.log('| log | lines | readline | replay | ratio | peak memory |\n| --- | --- | --- | --- | --- | --- |');
  for (const [name, format] of Object.entries(FORMATS)) runCase(`${name}, 5,000 clients`, format, LINES, 5000);
  for (const lines of [LINES, 3 * LINES]) runCase('combined, a new client each line', combined, lines, 1 << 24);
} finally {
  rmSync(folder, { recursive: true });
}
