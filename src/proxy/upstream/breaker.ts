import { durationMs } from '../../api/duration.js';
import type { TableRoute } from '../../table/table.js';

export type BreakerSettings = NonNullable<TableRoute['circuitBreaker']>;

/** A `trial` is the one request that an open breaker lets through to see whether the backend is back. */
export type Permit = 'pass' | 'trial';

const BUCKETS = 10;

interface Bucket {
  tick: number;
  total: number;
  failed: number;
}

/** One Route's circuit breaker. It outlives edits of the Route. The caller supplies the time. */
export class Breaker {
  private readonly buckets: Bucket[] = Array.from({ length: BUCKETS }, () => ({ tick: 0, total: 0, failed: 0 }));
  private bucketMs = 0;
  private openForMs = 0;
  private openedAtMs: number | undefined;
  private trying = false;
  private inFlight = 0;

  constructor(private settings: BreakerSettings) {
    this.configure(settings);
  }

  get isOpen(): boolean {
    return this.openedAtMs !== undefined;
  }

  configure(settings: BreakerSettings): void {
    const bucketMs = durationMs(settings.window) / BUCKETS;
    if (bucketMs !== this.bucketMs) this.forget();
    this.settings = settings;
    this.bucketMs = bucketMs;
    this.openForMs = durationMs(settings.openFor);
  }

  /** Each permit must be followed by one `record` and one `leave`. */
  enter(nowMs: number): Permit | 'BreakerOpen' | 'Overloaded' {
    if (this.openedAtMs !== undefined && (this.trying || nowMs < this.openedAtMs + this.openForMs))
      return 'BreakerOpen';
    if (this.inFlight >= (this.settings.maxConcurrent ?? Infinity)) return 'Overloaded';
    this.inFlight++;
    if (this.openedAtMs === undefined) return 'pass';
    this.trying = true;
    return 'trial';
  }

  /** `failed` is undefined when the request says nothing about the backend, as when the client left. */
  record(permit: Permit, failed: boolean | undefined, nowMs: number): void {
    if (permit === 'trial') this.trying = false;
    if (failed === undefined) return;
    if (permit === 'trial') this.openedAtMs = failed ? nowMs : undefined;
    else if (this.openedAtMs === undefined) this.count(failed, nowMs);
  }

  leave(): void {
    this.inFlight--;
  }

  private count(failed: boolean, nowMs: number): void {
    const tick = Math.floor(nowMs / this.bucketMs);
    let total = 0;
    let failures = 0;
    for (let index = 0; index < BUCKETS; index++) {
      const bucket = this.buckets[index] as Bucket;
      if (index === tick % BUCKETS) {
        if (bucket.tick !== tick) Object.assign(bucket, { tick, total: 0, failed: 0 });
        bucket.total++;
        if (failed) bucket.failed++;
      }
      if (bucket.tick <= tick - BUCKETS) continue;
      total += bucket.total;
      failures += bucket.failed;
    }
    if (total < this.settings.minRequests || failures * 100 < total * this.settings.errorPercent) return;
    this.openedAtMs = nowMs;
    this.forget();
  }

  private forget(): void {
    for (const bucket of this.buckets) bucket.total = bucket.failed = 0;
  }
}
