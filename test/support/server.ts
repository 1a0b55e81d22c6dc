import { execFileSync, type SpawnOptions } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { eventually, program, startProcess, suspend, type Running } from './processes.js';

/** A store's server, with the ways in which tests break it. */
export interface Server {
  /** Ends it without warning; `restart` brings it back on the same port. */
  kill(): Promise<void>;
  restart(): Promise<void>;
  /** SIGSTOP: connections stay open, and from when this returns, nothing answers. */
  freeze(): void;
  thaw(): void;
  /** Ends it for good and removes its files. */
  stop(): Promise<void>;
}

/** PostgreSQL serves each connection from a child process, so a signal has to reach the children too. */
function childrenOf(pid: number): number[] {
  const rows = execFileSync('ps', ['-A', '-o', 'pid=,ppid='], { encoding: 'utf8' }).trim().split('\n');
  return rows
    .map((row) => row.trim().split(/\s+/).map(Number))
    .flatMap(([child, parent]) => (parent === pid ? [child!] : []));
}

export async function startServer(
  command: string,
  args: readonly string[],
  folder: { remove(): void },
  check: () => Promise<unknown>,
  options: SpawnOptions & { forks?: boolean } = {},
): Promise<Server> {
  let running: Running;
  const hasEnded = () => running.child.exitCode !== null || running.child.signalCode !== null;

  function signal(name: NodeJS.Signals) {
    if (hasEnded()) return;
    suspend(running.child.pid!);
    for (const child of options.forks ? childrenOf(running.child.pid!) : []) {
      try {
        if (name === 'SIGSTOP') suspend(child);
        else process.kill(child, name);
      } catch (error) {
        // It may have ended by itself in the meantime.
        if ((error as NodeJS.ErrnoException).code !== 'ESRCH') throw error;
      }
    }
    running.child.kill(name);
  }

  async function kill() {
    signal('SIGKILL');
    await running.exited;
  }

  async function launch() {
    running = startProcess(command, args, options);
    try {
      await eventually(async () => hasEnded() || (await check()), 90_000);
      if (hasEnded()) throw new Error('it exited');
    } catch (error) {
      await kill();
      throw new Error(`${command} did not start:\n${running.stdout()}${running.stderr()}`, { cause: error });
    }
  }

  await launch();
  return {
    kill,
    restart: () => kill().then(launch),
    freeze: () => signal('SIGSTOP'),
    thaw: () => signal('SIGCONT'),
    stop: () => kill().then(folder.remove),
  };
}

/** Writes a self-signed certificate for 127.0.0.1, good for servers and clients, and returns the paths. */
export function loopbackCertificate(folder: string) {
  const [cert, key] = [join(folder, 'tls.crt'), join(folder, 'tls.key')];
  const keyType = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:prime256v1', '-nodes'];
  const subject = ['-subj', '/CN=sluice-test', '-addext', 'subjectAltName=IP:127.0.0.1'];
  execFileSync(program('openssl'), ['req', '-x509', ...keyType, ...subject, '-keyout', key, '-out', cert], {
    stdio: 'pipe',
  });
  return { cert, key, pem: readFileSync(cert, 'utf8') };
}
