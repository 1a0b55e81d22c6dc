import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import { pipeline } from 'node:stream/promises';
import { errorMessage } from './logger.js';
import type { Metrics } from './metrics.js';

export interface HealthOptions {
  readonly metrics: Metrics;
  /** Why the process is not ready, or undefined when it is. */
  readonly notReady: () => string | undefined;
  /** Serves further paths; returns false for one that it does not know. */
  readonly extra?: (path: string, request: IncomingMessage, response: ServerResponse) => boolean;
}

/** Serves `/metrics`, `/healthz` and `/readyz`. The caller makes it listen. */
export function createHealthServer({ metrics, notReady, extra }: HealthOptions): Server {
  async function serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const path = (request.url ?? '').split('?', 1)[0] ?? '';
    if (path === '/metrics') return pipeline(metrics.scrape(), response.setHeader('Content-Type', metrics.contentType));
    if (path === '/healthz') return answer(response, 200, 'ok\n');
    if (path === '/readyz') {
      const reason = notReady();
      return answer(response, reason === undefined ? 200 : 503, `${reason ?? 'ok'}\n`);
    }
    if (!extra?.(path, request, response)) answer(response, 404, 'not found\n');
  }

  return createServer((request, response) => {
    serve(request, response).catch((error: unknown) => {
      if (response.headersSent) response.destroy();
      else answer(response, 500, `${errorMessage(error)}\n`);
    });
  });
}

function answer(response: ServerResponse, status: number, body: string): void {
  response.writeHead(status, { 'Content-Type': 'text/plain; charset=utf-8' }).end(body);
}
