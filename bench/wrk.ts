import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';

/** What wrk sends: `count` different requests in turn. `path` and `headers` are Lua expressions of `i`. */
export interface Traffic {
  readonly count: number;
  readonly path: string;
  readonly headers: string;
}

export interface Load {
  readonly requests: number;
  readonly perSecond: number;
  /** Answers of 400 and above. */
  readonly refused: number;
  readonly socketErrors: number;
  readonly p50Ms: number;
  readonly p99Ms: number;
}

export const ONE_CLIENT: Traffic = { count: 1, path: '"/"', headers: '{}' };

const REPORT = `
function done(summary, latency)
  local errors = summary.errors
  print(string.format('{"requests":%d,"perSecond":%f,"refused":%d,"socketErrors":%d,"p50Ms":%f,"p99Ms":%f}',
    summary.requests, summary.requests / summary.duration * 1e6, errors.status,
    errors.connect + errors.read + errors.write, latency:percentile(50) / 1000, latency:percentile(99) / 1000))
end`;

/** `first` is where in the traffic to begin, so that short runs together still cover all of it. */
export async function runWrk(
  folder: string,
  port: number,
  traffic: Traffic,
  options: { connections: number; seconds: number; first?: number },
): Promise<Load> {
  const script = join(folder, `wrk-${port}.lua`);
  writeFileSync(
    script,
    `local requests, at = {}, ${options.first ?? 0}
function init()
  for i = 0, ${traffic.count - 1} do requests[i] = wrk.format("GET", ${traffic.path}, ${traffic.headers}) end
end
function request() at = (at + 1) % ${traffic.count} return requests[at] end
${REPORT}`,
  );
  const args = [
    '-t1',
    `-c${options.connections}`,
    `-d${options.seconds}s`,
    '--timeout',
    '10s',
    '-s',
    script,
    `http://127.0.0.1:${port}`,
  ];
  const { stdout } = await promisify(execFile)('wrk', args);
  return JSON.parse(stdout.slice(stdout.indexOf('{'))) as Load;
}
