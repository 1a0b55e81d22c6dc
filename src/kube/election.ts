import { setTimeout as sleep } from 'node:timers/promises';
import { hasStatus, type KubeClient } from './client.js';
import { kinds, microTime, type Lease } from './kinds.js';

export interface ElectionTiming {
  /** How long others wait for a silent leader. */
  readonly leaseMs: number;
  /** How long a leader goes on without a renewal. Shorter, so that it stops before another starts. */
  readonly deadlineMs: number;
  readonly retryMs: number;
}

export interface ElectionOptions {
  readonly namespace: string;
  readonly name: string;
  /** Unique to this process. */
  readonly identity: string;
  /** Starts the leader's work, which must stop when `term` aborts. */
  readonly lead: (term: AbortSignal) => void;
  readonly onError: (error: unknown) => void;
  readonly timing?: ElectionTiming;
}

// A dead leader is replaced within the lease and two retries, which leaves proxies 6 of 20 seconds to reconnect.
const DEFAULT_TIMING: ElectionTiming = { leaseMs: 12_000, deadlineMs: 9000, retryMs: 1000 };

/** Leader election on a Lease. It trusts no other machine's clock: a Lease expires by going unchanged. */
export class Election {
  private readonly timing: ElectionTiming;
  private observed: { readonly version: string | undefined; readonly atMs: number } | undefined;
  private term: AbortController | undefined;
  private deadline: NodeJS.Timeout | undefined;

  constructor(
    private readonly client: KubeClient,
    private readonly options: ElectionOptions,
  ) {
    this.timing = options.timing ?? DEFAULT_TIMING;
  }

  /** Campaigns until `signal` aborts, then hands the Lease back. */
  async run(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      await this.attempt(signal).catch((error: unknown) => {
        if (!signal.aborted && !hasStatus(error, 409)) this.options.onError(error);
      });
      await sleep(this.timing.retryMs, undefined, { signal }).catch(() => undefined);
    }
    this.stepDown();
    await this.release().catch(this.options.onError);
  }

  private async attempt(signal: AbortSignal): Promise<void> {
    const { namespace, name, identity } = this.options;
    const call = { signal, timeoutMs: this.timing.deadlineMs / 2 };
    const lease = await this.client.get(kinds.lease, { namespace, name }, call);
    if (lease && this.isHeldByAnother(lease)) return this.stepDown();

    const sentAtMs = performance.now();
    const now = microTime(new Date());
    const renewing = lease?.spec?.holderIdentity === identity;
    const spec = {
      holderIdentity: identity,
      leaseDurationSeconds: Math.ceil(this.timing.leaseMs / 1000),
      acquireTime: renewing ? lease.spec?.acquireTime : now,
      renewTime: now,
      leaseTransitions: (lease?.spec?.leaseTransitions ?? -1) + (renewing ? 0 : 1),
    };
    await this.client.save(kinds.lease, { metadata: lease?.metadata ?? { namespace, name }, spec }, call);

    clearTimeout(this.deadline);
    this.deadline = setTimeout(() => this.stepDown(), sentAtMs + this.timing.deadlineMs - performance.now());
    if (this.term) return;
    this.term = new AbortController();
    this.options.lead(this.term.signal);
  }

  private isHeldByAnother({ metadata, spec }: Lease): boolean {
    if (!spec?.holderIdentity || spec.holderIdentity === this.options.identity) return false;
    if (!this.observed || this.observed.version !== metadata.resourceVersion) {
      this.observed = { version: metadata.resourceVersion, atMs: performance.now() };
    }
    return performance.now() - this.observed.atMs < (spec.leaseDurationSeconds ?? 0) * 1000;
  }

  private stepDown(): void {
    clearTimeout(this.deadline);
    this.term?.abort();
    this.term = undefined;
  }

  private async release(): Promise<void> {
    const { namespace, name, identity } = this.options;
    for (;;) {
      const call = { timeoutMs: this.timing.deadlineMs / 2 };
      const lease = await this.client.get(kinds.lease, { namespace, name }, call);
      if (lease?.spec?.holderIdentity !== identity) return;
      try {
        await this.client.save(kinds.lease, { ...lease, spec: { ...lease.spec, holderIdentity: '' } }, call);
        return;
      } catch (error) {
        // A renewal that was cut short can still land in between.
        if (!hasStatus(error, 409)) throw error;
      }
    }
  }
}
