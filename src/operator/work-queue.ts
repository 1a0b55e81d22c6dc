export interface WorkQueueOptions<Key> {
  /** Brings one key up to date from the current state, so that a repeat is harmless. */
  readonly work: (key: Key) => Promise<void>;
  readonly onError: (error: unknown, key: Key) => void;
  readonly signal: AbortSignal;
  readonly concurrency?: number;
}

const FIRST_RETRY_MS = 100;
const MAX_RETRY_MS = 30_000;

/** Requests for a key merge, a key is never worked on twice at once, and a failure is retried with back-off. */
export class WorkQueue<Key> {
  private readonly urgent = new Set<Key>();
  private readonly waiting = new Set<Key>();
  private readonly active = new Set<Key>();
  private readonly failures = new Map<Key, number>();
  private readonly resting = new Set<Key>();

  constructor(private readonly options: WorkQueueOptions<Key>) {}

  get length(): number {
    return this.urgent.size + this.waiting.size + this.active.size + this.resting.size;
  }

  /** An urgent key goes before all that are not. */
  add(key: Key, { urgent = false } = {}): void {
    if (this.resting.has(key) || this.urgent.has(key)) return;
    if (urgent) this.waiting.delete(key);
    (urgent ? this.urgent : this.waiting).add(key);
    queueMicrotask(() => this.fill());
  }

  private fill(): void {
    const { signal, concurrency = 1 } = this.options;
    for (const line of [this.urgent, this.waiting]) {
      for (const key of line) {
        if (signal.aborted || this.active.size >= concurrency) return;
        if (this.active.has(key)) continue;
        line.delete(key);
        void this.run(key);
      }
    }
  }

  private async run(key: Key): Promise<void> {
    this.active.add(key);
    try {
      await this.options.work(key);
      this.failures.delete(key);
    } catch (error) {
      if (!this.options.signal.aborted) this.options.onError(error, key);
      this.rest(key);
    }
    this.active.delete(key);
    this.fill();
  }

  private rest(key: Key): void {
    const failures = this.failures.get(key) ?? 0;
    this.failures.set(key, failures + 1);
    this.urgent.delete(key);
    this.waiting.delete(key);
    this.resting.add(key);
    const retry = (): void => {
      this.resting.delete(key);
      this.add(key);
    };
    setTimeout(retry, Math.min(FIRST_RETRY_MS * 2 ** failures, MAX_RETRY_MS)).unref();
  }
}
