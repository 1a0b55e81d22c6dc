import { setTimeout as sleep } from 'node:timers/promises';
import { findFiles } from './files.js';

const POLL_MS = 200;

export interface FileWatch {
  /** Calls `changed`, never twice at once, whenever the files differ from when they were last seen. It must not reject. */
  start(changed: () => Promise<void>): void;
  stop(): void;
}

/**
 * Notes the files' present state; call it before first reading them, so that no edit slips between.
 * It polls, because file events miss renames, ConfigMap updates and network mounts.
 */
export async function watchFiles(paths: readonly string[]): Promise<FileWatch> {
  const look = async (): Promise<string> =>
    (await findFiles(paths)).map(({ path, version }) => `${path} ${version}`).join('\n');
  let loaded = await look();
  let stopped = false;

  async function poll(changed: () => Promise<void>): Promise<void> {
    let previous = loaded;
    while (!stopped) {
      await sleep(POLL_MS, undefined, { ref: false });
      const current = await look();
      // Waiting for two equal looks avoids reading a half-written file, which might be valid and lack its guards.
      if (current === previous && current !== loaded && !stopped) {
        loaded = current;
        await changed();
      }
      previous = current;
    }
  }

  return {
    start: (changed) => void poll(changed),
    stop() {
      stopped = true;
    },
  };
}
