import { executionAsyncResource } from 'node:async_hooks';
import { createRequire } from 'node:module';
import { PerformanceObserver } from 'node:perf_hooks';
import { getHeapSpaceStatistics, setFlagsFromString } from 'node:v8';

/** One of the young generation's two halves. V8 would take 16 MB or more, for no gain in speed that shows. */
const SEMI_SPACE_BYTES = 12 << 20;

/** The larger of Node's own modules that every proxy loads. */
const BUILT_INS = ['assert', 'cluster', 'crypto', 'dns', 'fs/promises', 'http', 'http2', 'https', 'worker_threads'];

const keptAlive: object[] = [];

/**
 * V8 sizes its heap for a machine of its own, and a sidecar is in every pod. These settings are the ones that still
 * act after start-up, so they hold however `node` was called. Call it before the proxy's code is loaded.
 */
export function tuneHeap(): void {
  // Node ships these compiled, but V8 refuses that code once a flag has changed. `import` would load their lazy parts too.
  const load = createRequire(import.meta.url);
  for (const name of BUILT_INS) load(`node:${name}`);

  // V8 would recompile undici's WebAssembly parser after the first responses, which briefly takes about 35 MB.
  setFlagsFromString('--no-wasm-tier-up --no-wasm-dynamic-tiering');
  // By default the old generation may grow to four times what is in use before it is collected.
  setFlagsFromString('--heap-growing-percent=25');

  // V8 takes whatever survives one collection in bulk, such as a batch that waits for the store, for long-lived. From
  // then on it would make those objects in the old generation, where they keep each dead request's other parts alive.
  setFlagsFromString('--no-allocation-site-pretenuring');

  // Node's streams meet more than four shapes of socket and message, and past that V8 looks each field up by hash.
  setFlagsFromString('--max-valid-polymorphic-map-count=10');

  // A full collection that finds no queued tick drops their hidden class, which slows `nextTick` for good.
  process.nextTick(() => keptAlive.push(executionAsyncResource()));

  // Nearly all that start-up allocates survives, which would grow the young generation of a proxy that then sits idle.
  setYoungGrowth(1);
}

/** The settings that wait for traffic. They take effect at the first collection after the first request. */
export function tuneForServing(proxy: { readonly lastRequestAtMs: number }): void {
  let isServing = false;
  let growth = 1;
  new PerformanceObserver(() => {
    if (proxy.lastRequestAtMs === 0) return;
    // On a busy core Maglev's jobs queue up, in memory that is never given back, and a warm proxy is as fast without it.
    // Start-up keeps it, or the larger compiler would be paged in by a proxy that then sits idle.
    if (!isServing) setFlagsFromString('--no-maglev');
    isServing = true;

    // The young generation's maximum is fixed at start-up, but its rate of growth is not.
    const young = getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space');
    if (!young) return;
    // On Node 24 this sum can read high for a while, which only puts a step off.
    const wanted = youngGrowthFrom(young.space_used_size + young.space_available_size);
    if (wanted !== growth) setYoungGrowth((growth = wanted));
  }).observe({ type: 'gc' });
}

/**
 * The factor for the next step. The size is a target, not a cap: V8 may take several steps before the observer runs, as
 * when a large table is read while the young generation is still growing. That is why it does not get there in one step.
 */
export function youngGrowthFrom(semiSpaceBytes: number): number {
  const room = Math.round(SEMI_SPACE_BYTES / semiSpaceBytes);
  return room > 3 ? 2 : Math.max(1, room);
}

function setYoungGrowth(factor: number): void {
  setFlagsFromString(`--semi-space-growth-factor=${factor}`);
}
