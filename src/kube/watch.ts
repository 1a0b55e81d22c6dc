import type { IncomingMessage } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { ApiError, hasStatus, type KubeClient, type ListOptions } from './client.js';
import { pathOf, type Kind, type KubeObject, type Location } from './kinds.js';

export interface WatchOptions<T, V> extends ListOptions {
  /** Keeps what is needed of an object. Returning `previous` says that nothing of interest changed. */
  readonly reduce: (object: T, previous: V | undefined) => V;
  /** Called after `items` changed; `current` is undefined for a deletion, `previous` for an addition. */
  readonly onChange: (current: V | undefined, previous: V | undefined) => void;
  readonly onError: (error: unknown) => void;
  /** The server is asked to end each watch after this long; one that stays silent much longer is dead. */
  readonly watchSeconds?: number;
}

type WatchEvent<T> =
  | { readonly type: 'ADDED' | 'MODIFIED' | 'DELETED' | 'BOOKMARK'; readonly object: T }
  | { readonly type: 'ERROR'; readonly object: { readonly code: number; readonly message: string } };

const MIN_BACKOFF_MS = 200;
const MAX_BACKOFF_MS = 5000;
const HEALTHY_AFTER_MS = 1000;

/** `NAMESPACE/NAME`, or the name alone for an object of the whole cluster. */
export function keyOf({ namespace, name = '' }: Location): string {
  return namespace === undefined ? name : `${namespace}/${name}`;
}

/** A copy of a set of objects, which lists and watches keep current through any failure until `signal` aborts. */
export class Watch<T extends KubeObject, V> {
  private cache = new Map<string, V>();
  private version: string | undefined;
  private markSynced = (): void => undefined;
  /** Resolves once the first complete list is in `items`. */
  readonly synced = new Promise<void>((resolve) => (this.markSynced = resolve));

  constructor(
    private readonly client: KubeClient,
    private readonly kind: Kind<T>,
    private readonly options: WatchOptions<T, V>,
    private readonly signal: AbortSignal,
  ) {
    void this.run();
  }

  /** By `keyOf`. */
  get items(): ReadonlyMap<string, V> {
    return this.cache;
  }

  private async run(): Promise<void> {
    let backoffMs = MIN_BACKOFF_MS;
    while (!this.signal.aborted) {
      let watchingSinceMs = Infinity;
      try {
        this.version ??= await this.list();
        watchingSinceMs = performance.now();
        await this.follow(this.version);
      } catch (error) {
        if (this.signal.aborted) return;
        // 410: the server has forgotten that version. 504: it has not reached it, as after a restore from backup.
        if (hasStatus(error, 410, 504)) this.version = undefined;
        if (!hasStatus(error, 410)) this.options.onError(error);
      }
      if (performance.now() - watchingSinceMs > HEALTHY_AFTER_MS) {
        backoffMs = MIN_BACKOFF_MS;
        continue;
      }
      // A watch that ends cleanly but at once is no healthier than one that fails.
      await sleep(backoffMs * (0.5 + Math.random() / 2), undefined, { signal: this.signal }).catch(() => undefined);
      backoffMs = Math.min(backoffMs * 2, MAX_BACKOFF_MS);
    }
  }

  /** Replaces the copy in one step, so that nobody sees half a list. */
  private async list(): Promise<string> {
    const [before, after] = [this.cache, new Map<string, V>()];
    let version = '';
    for await (const page of this.client.pages(this.kind, this.options, this.signal)) {
      version = page.metadata.resourceVersion;
      for (const object of page.items) {
        const key = keyOf(object.metadata);
        const value = this.reduce(object, before.get(key));
        if (value !== undefined) after.set(key, value);
      }
    }
    this.cache = after;
    for (const [key, previous] of before) if (!after.has(key)) this.announce(undefined, previous);
    for (const [key, current] of after) this.announce(current, before.get(key));
    this.markSynced();
    return version;
  }

  private async follow(resourceVersion: string): Promise<void> {
    const {
      namespace,
      labelSelector,
      fieldSelector,
      watchSeconds = 60 + Math.floor(Math.random() * 30),
    } = this.options;
    const response = await this.client.open('GET', pathOf(this.kind, { namespace }), {
      query: {
        watch: 'true',
        allowWatchBookmarks: 'true',
        timeoutSeconds: String(watchSeconds),
        resourceVersion,
        labelSelector,
        fieldSelector,
      },
      timeoutMs: watchSeconds * 1250,
      signal: this.signal,
    });
    for await (const line of lines(response)) {
      const event = JSON.parse(line) as WatchEvent<T>;
      if (event.type === 'ERROR') throw new ApiError(event.object.code, event.object.message);
      this.version = event.object.metadata.resourceVersion;
      if (event.type === 'BOOKMARK') continue;

      const key = keyOf(event.object.metadata);
      const previous = this.cache.get(key);
      const current = event.type === 'DELETED' ? undefined : this.reduce(event.object, previous);
      if (current === undefined) this.cache.delete(key);
      else this.cache.set(key, current);
      this.announce(current, previous);
    }
  }

  /** An object that cannot be read keeps its last good value, and does not hold up the rest. */
  private reduce(object: T, previous: V | undefined): V | undefined {
    try {
      return this.options.reduce(object, previous);
    } catch (error) {
      this.options.onError(error);
      return previous;
    }
  }

  private announce(current: V | undefined, previous: V | undefined): void {
    try {
      if (current !== previous) this.options.onChange(current, previous);
    } catch (error) {
      this.options.onError(error);
    }
  }
}

/** Whole lines only: what a broken connection leaves unfinished is sent again on the next. */
async function* lines(response: IncomingMessage): AsyncGenerator<string> {
  let rest = '';
  for await (const chunk of response.setEncoding('utf8') as AsyncIterable<string>) {
    const parts = chunk.split('\n');
    parts[0] = rest + parts[0];
    rest = parts.pop() ?? '';
    yield* parts.filter(Boolean);
  }
}
