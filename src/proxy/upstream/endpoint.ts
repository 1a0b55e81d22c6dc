import type { LookupFunction } from 'node:net';
import { Connection, createConnector, type Connector } from './connection.js';

const FAILURES_TO_SET_ASIDE = 3;
const FIRST_REST_MS = 2000;
const LONGEST_REST_MS = 30_000;
/** The weight of the newest answer in the average response time. */
const SMOOTHING = 0.2;

/** One server: its connections, and what balancers know of it. It outlives table swaps. */
export class Endpoint {
  readonly url: URL;
  inFlight = 0;
  /** A moving average of the time to a response's headers; 0 before the first. */
  responseMs = 0;
  setAsideUntilMs = 0;
  private failures = 0;
  private restMs = FIRST_REST_MS;
  /** A stack, so that the warmest connection is used and the spare ones expire. */
  private idle: Connection[] = [];
  private connector: Connector | undefined;
  private retired = false;

  constructor(
    readonly origin: string,
    readonly lookup?: LookupFunction,
    /** Why no connection to it may be made. */
    readonly forbidden?: string,
  ) {
    this.url = new URL(origin);
  }

  /** A connection that has been idle for less than `maxIdleMs`, or else a new one in place of an older. */
  acquire(maxIdleMs: number): Connection {
    const kept = this.idle.pop();
    if (kept && (maxIdleMs === Infinity || performance.now() - kept.idleSinceMs < maxIdleMs)) return kept;
    kept?.destroy();
    return new Connection(this.origin, (this.connector ??= createConnector(this.lookup, this.url.protocol)));
  }

  release(connection: Connection): void {
    if (this.retired) return connection.destroy();
    connection.release();
    this.idle.push(connection);
  }

  answered(elapsedMs: number): void {
    this.observe(elapsedMs);
    this.failures = this.setAsideUntilMs = 0;
    this.restMs = FIRST_REST_MS;
  }

  /** One connection that does not open sets it aside; otherwise it takes several failures in a row. */
  failed(opened: boolean, elapsedMs: number, nowMs: number): void {
    // A quick failure must not make it look fast.
    if (elapsedMs > this.responseMs) this.observe(elapsedMs);
    this.failures++;
    if (nowMs < this.setAsideUntilMs || (opened && this.failures < FAILURES_TO_SET_ASIDE)) return;
    this.setAsideUntilMs = nowMs + this.restMs;
    this.restMs = Math.min(this.restMs * 2, LONGEST_REST_MS);
  }

  dropClosedConnections(): void {
    for (const connection of this.idle) if (!connection.isOpen) connection.destroy();
    this.idle = this.idle.filter((connection) => connection.isOpen);
  }

  /** Closes idle connections now, and the others as their requests end. */
  retire(): void {
    this.retired = true;
    for (const connection of this.idle.splice(0)) connection.destroy();
  }

  private observe(elapsedMs: number): void {
    this.responseMs = this.responseMs === 0 ? elapsedMs : this.responseMs + SMOOTHING * (elapsedMs - this.responseMs);
  }
}
