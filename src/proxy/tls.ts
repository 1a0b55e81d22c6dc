import { readFile } from 'node:fs/promises';
import type { ServerOptions } from 'node:http';
import { createServer, type Server } from 'node:https';
import { createSecureContext } from 'node:tls';
import { errorMessage, type Logger } from '../telemetry/logger.js';

export interface TlsFiles {
  readonly certFile: string;
  readonly keyFile: string;
}

/** Polling, because a mounted Secret changes by a swap of symbolic links that file watchers miss. */
const POLL_MS = 1000;

async function read({ certFile, keyFile }: TlsFiles): Promise<{ cert: string; key: string }> {
  return { cert: await readFile(certFile, 'utf8'), key: await readFile(keyFile, 'utf8') };
}

/** An HTTPS server that takes up a renewed certificate, and keeps the old one while the files are not a valid pair. */
export async function createTlsServer(options: ServerOptions, files: TlsFiles, logger: Logger): Promise<Server> {
  let current: { cert: string; key: string };
  let server: Server;
  try {
    current = await read(files);
    server = createServer({ ...options, ...current, handshakeTimeout: options.headersTimeout });
  } catch (error) {
    throw new Error(`cannot use the certificate ${files.certFile}: ${errorMessage(error)}`, { cause: error });
  }

  let lastProblem: string | undefined;
  async function reload(): Promise<void> {
    const next = await read(files);
    if (next.cert === current.cert && next.key === current.key) return;
    if (next.cert === '' || next.key === '') throw new Error('a file is empty');
    // A failed `setSecureContext` would leave the server half changed.
    createSecureContext(next);
    server.setSecureContext(next);
    current = next;
    lastProblem = undefined;
    logger.info({ file: files.certFile }, 'certificate reloaded');
  }
  const timer = setInterval(() => {
    reload().catch((error: unknown) => {
      const problem = errorMessage(error);
      if (problem !== lastProblem)
        logger.warn({ file: files.certFile, error: problem }, 'the new certificate is unusable: keeping the old one');
      lastProblem = problem;
    });
  }, POLL_MS).unref();
  return server.once('close', () => clearInterval(timer));
}
