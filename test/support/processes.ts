import { execFileSync, spawn, type ChildProcess, type SpawnOptions } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('../..', import.meta.url));

/** The path of a real server or tool. It throws if there is none, so nothing is skipped silently. */
export function program(name: string): string {
  return execFileSync(join(root, 'scripts/find-program'), [name], { encoding: 'utf8' }).trim();
}

// Each Jest worker has its own ports and takes them in turn: a port that was handed out
// is still free until its server starts, and again while that server is down on purpose.
const PORTS_PER_WORKER = 500;
const FIRST_PORT = 16_000 + (Number(process.env.JEST_WORKER_ID ?? 0) % 32) * PORTS_PER_WORKER;
let portsTaken = Math.floor(Math.random() * PORTS_PER_WORKER);

/** A port below the ephemeral range, so that no outgoing connection takes it before the server does. */
export async function freePort(): Promise<number> {
  for (let tries = 0; tries < PORTS_PER_WORKER; tries++) {
    const port = FIRST_PORT + (portsTaken++ % PORTS_PER_WORKER);
    const server = createServer().listen(port, '127.0.0.1');
    try {
      await once(server, 'listening');
    } catch {
      continue;
    }
    await new Promise((resolve) => server.close(resolve));
    return port;
  }
  throw new Error(`the ${PORTS_PER_WORKER} ports from ${FIRST_PORT} are all in use`);
}

/** Repeats `check` until it stops throwing, and returns its result. */
export async function eventually<T>(check: () => T | Promise<T>, timeoutMs = 30_000, intervalMs = 50): Promise<T> {
  const deadline = Date.now() + timeoutMs;
  for (;;) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > deadline) throw error;
      await sleep(intervalMs);
    }
  }
}

export async function waitForPort(port: number, timeoutMs = 60_000, intervalMs = 50): Promise<void> {
  await eventually(
    async () => {
      const socket = connect(port, '127.0.0.1');
      await once(socket, 'connect');
      socket.destroy();
    },
    timeoutMs,
    intervalMs,
  );
}

export interface Running {
  readonly child: ChildProcess;
  stdout(): string;
  stderr(): string;
  /** Resolves to the exit code. */
  readonly exited: Promise<number | null>;
  stop(signal?: NodeJS.Signals): Promise<number | null>;
}

export function startProcess(command: string, args: readonly string[], options: SpawnOptions = {}): Running {
  const child = spawn(command, args, { stdio: ['ignore', 'pipe', 'pipe'], ...options });
  const output = { stdout: '', stderr: '' };
  child.stdout?.setEncoding('utf8').on('data', (text) => (output.stdout += text));
  child.stderr?.setEncoding('utf8').on('data', (text) => (output.stderr += text));
  const exited = new Promise<number | null>((resolve, reject) => child.once('close', resolve).once('error', reject));
  return {
    child,
    stdout: () => output.stdout,
    stderr: () => output.stderr,
    exited,
    stop(signal = 'SIGKILL') {
      child.kill(signal);
      return exited;
    },
  };
}

/** Sends SIGSTOP and waits for it to hold. On a busy machine, other threads run on until one of them takes the signal. */
export function suspend(pid: number): void {
  process.kill(pid, 'SIGSTOP');
  const deadline = Date.now() + 30_000;
  while (hasLiveThread(pid)) {
    if (Date.now() > deadline) throw new Error(`process ${pid} did not stop`);
    stall(1);
  }
}

function hasLiveThread(pid: number): boolean {
  const folder = `/proc/${pid}/task`;
  return (
    unlessGone(() => readdirSync(folder))?.some((thread) =>
      /^State:\s+[RSD]/m.test(unlessGone(() => readFileSync(join(folder, thread, 'status'), 'utf8')) ?? ''),
    ) ?? false
  );
}

/** A thread can end while it is looked at, and only Linux has /proc. */
function unlessGone<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (['ENOENT', 'ESRCH'].includes((error as NodeJS.ErrnoException).code!)) return undefined;
    throw error;
  }
}

/** Stops this process's event loop, as a long collection or a CPU quota does. */
export const stall = (ms: number) => void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

export function scratchFolder(): { path: string; remove(): void } {
  const path = mkdtempSync(join(tmpdir(), 'sluice-'));
  return { path, remove: () => rmSync(path, { recursive: true, force: true }) };
}
