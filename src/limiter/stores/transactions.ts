import type { Write } from '../algorithms/step.js';
import type { Deadline } from './deadline.js';
import type { State, Store } from './store.js';

/** Pure, so it can be run again after a conflict. */
export type Step = (states: ReadonlyMap<string, State>, nowMs: number) => Write[];

/** What `SteppedStore` needs of PostgreSQL or Consul. */
export interface Database extends Omit<Store, 'charge' | 'adjust'> {
  readonly name: string;
  /** The most keys in one transaction. */
  readonly maxKeys: number;
  /** The most transactions under way at once. */
  readonly lanes: number;
  /** Loads the keys, and stores all that `step` writes or nothing. False means nothing, but try again. */
  transact(keys: readonly string[], deadline: Deadline, step: Step): Promise<boolean>;
  /** Deletes the expired counters. */
  sweep(): Promise<void>;
}

/** Among ten proxies that all want one key, one call in 40,000 loses this often in a row. */
const MAX_ATTEMPTS = 100;

interface Job {
  readonly keys: ReadonlySet<string>;
  readonly deadline: Deadline;
  readonly step: Step;
  readonly resolve: () => void;
  readonly reject: (error: unknown) => void;
  conflicts: number;
}

/**
 * Calls that arrive while a transaction is under way share the next one, so a hot key costs a transaction for each
 * round trip and not for each request. Calls on the same key keep their order.
 */
export class TransactionQueue {
  private waiting: Job[] = [];
  private readonly busyKeys = new Set<string>();
  private running = 0;
  private isDispatchDue = false;

  constructor(private readonly database: Database) {}

  run(keys: ReadonlySet<string>, deadline: Deadline, step: Step): Promise<void> {
    return new Promise((resolve, reject) => {
      this.waiting.push({ keys, deadline, step, resolve, reject, conflicts: 0 });
      // A turn's refunds and charges come one straight after the other, and can go together.
      if (!this.isDispatchDue) queueMicrotask(() => this.dispatch());
      this.isDispatchDue = true;
    });
  }

  private dispatch(): void {
    this.isDispatchDue = false;
    while (this.running < this.database.lanes) {
      const { jobs, keys } = this.takeBatch();
      if (jobs.length === 0) return;
      void this.execute(jobs, keys);
    }
  }

  private takeBatch(): { jobs: Job[]; keys: Set<string> } {
    const { name, maxKeys } = this.database;
    const batch = { jobs: [] as Job[], keys: new Set<string>() };
    const heldUp = new Set(this.busyKeys);
    const left: Job[] = [];
    for (const job of this.waiting) {
      if (job.deadline.leftMs() <= 0) {
        job.reject(new Error(`the call did not reach ${name} before its deadline`));
        continue;
      }
      const added = [...job.keys].filter((key) => !batch.keys.has(key));
      const mustWait = batch.keys.size + added.length > maxKeys || [...job.keys].some((key) => heldUp.has(key));
      (mustWait ? left : batch.jobs).push(job);
      for (const key of job.keys) (mustWait ? heldUp : batch.keys).add(key);
    }
    this.waiting = left;
    return batch;
  }

  private async execute(jobs: readonly Job[], keys: ReadonlySet<string>): Promise<void> {
    this.running++;
    for (const key of keys) this.busyKeys.add(key);
    try {
      const deadline = { leftMs: () => jobs.reduce((least, job) => Math.min(least, job.deadline.leftMs()), Infinity) };
      const isStored = await this.database.transact([...keys], deadline, (states, nowMs) =>
        stepAll(jobs, states, nowMs),
      );
      if (isStored) for (const job of jobs) job.resolve();
      else this.waiting = [...jobs.filter((job) => this.mayRetry(job)), ...this.waiting];
    } catch (error) {
      for (const job of jobs) job.reject(error);
    }
    for (const key of keys) this.busyKeys.delete(key);
    this.running--;
    this.dispatch();
  }

  private mayRetry(job: Job): boolean {
    if (++job.conflicts < MAX_ATTEMPTS) return true;
    job.reject(
      new Error(`${this.database.name}: other proxies changed the counter first, ${MAX_ATTEMPTS} times in a row`),
    );
    return false;
  }
}

function stepAll(jobs: readonly Job[], loaded: ReadonlyMap<string, State>, nowMs: number): Write[] {
  const states = new Map(loaded);
  const writes = new Map<string, Write>();
  for (const { step } of jobs) {
    for (const write of step(states, nowMs)) {
      writes.set(write.key, write);
      if (write.expiresAtMs > nowMs) states.set(write.key, write.state);
      else states.delete(write.key);
    }
  }
  return [...writes.values()];
}
