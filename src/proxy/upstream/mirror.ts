import type { ProxyMetrics } from '../metrics.js';
import type { Outgoing, Timeouts } from './attempt.js';
import type { Server } from './balancer.js';
import { HttpAttempt } from './http-attempt.js';

/** What copies in flight may hold in all. Past it they are dropped, so a slow mirror cannot exhaust the proxy. */
const BUDGET_BYTES = 32 * 1024 * 1024;
/** A rough price for a copy's connection and headers. */
const OVERHEAD_BYTES = 64 * 1024;
const LIFETIME_MS = 30_000;

export const MIRROR_TIMEOUTS: Timeouts = { connectMs: 5000, responseMs: LIFETIME_MS, idleMs: LIFETIME_MS };

/** Sends copies of requests, once each, and drops the answers. */
export class Mirrors {
  private heldBytes = 0;

  constructor(private readonly results: ProxyMetrics['mirrors']) {}

  drop(): void {
    this.results.dropped.value++;
  }

  send({ endpoint }: Server, copy: Outgoing & { readonly body: Buffer | undefined }): void {
    const bytes = OVERHEAD_BYTES + (copy.body?.length ?? 0);
    if (this.heldBytes + bytes > BUDGET_BYTES || endpoint.forbidden !== undefined) return this.drop();
    this.heldBytes += bytes;
    const end = (result: 'sent' | 'failed'): void => {
      clearTimeout(timer);
      this.heldBytes -= bytes;
      this.results[result].value++;
    };
    const listener = {
      onHead: () => undefined,
      onData: () => true,
      onEnd: () => end('sent'),
      onFault: () => end('failed'),
    };
    const attempt = new HttpAttempt(endpoint, copy, listener, Infinity);
    // An answer that streams for ever never times out.
    const timer = setTimeout(() => {
      attempt.cancel();
      end('failed');
    }, LIFETIME_MS).unref();
    attempt.start();
  }
}
