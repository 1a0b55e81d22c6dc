import { executionAsyncResource } from 'node:async_hooks';
import { PerformanceObserver } from 'node:perf_hooks';
import { getHeapSpaceStatistics, setFlagsFromString } from 'node:v8';

/** Both halves together. It is Node 20's maximum; later releases would take more, and less is slower. */
const YOUNG_GENERATION_BYTES = 32 << 20;

const keptAlive: object[] = [];

/**
 * V8 sizes its heap for a machine of its own, and a sidecar is in every pod. These settings are the ones that still
 * act after start-up, so they hold however `node` was called. Call it before the proxy's code is loaded.
 */
export function tuneHeap(): void {
  // V8 would recompile undici's WebAssembly parser after the first responses, which briefly takes about 35 MB.
  setFlagsFromString('--no-wasm-tier-up --no-wasm-dynamic-tiering');
  // By default the old generation may grow to four times what is in use before it is collected.
  setFlagsFromString('--heap-growing-percent=25');

  // V8 takes whatever survives one collection in bulk, such as a batch that waits for the store, for long-lived. From
  // then on it would make those objects in the old generation, where they keep each dead request's other parts alive.
  setFlagsFromString('--no-allocation-site-pretenuring');

  // A full collection that finds no queued tick drops their hidden class, which slows `nextTick` for good.
  process.nextTick(() => keptAlive.push(executionAsyncResource()));

  // Nearly all that start-up allocates survives, which would grow the young generation of a proxy that then sits idle.
  setYoungGrowth(false);
}

/** The settings that wait for the first request. */
export function tuneForServing(proxy: { readonly lastRequestAtMs: number }): void {
  let isServing = false;
  let mayGrow = false;
  new PerformanceObserver(() => {
    if (proxy.lastRequestAtMs === 0) return;
    // On a busy core Maglev's jobs queue up, in memory that is never given back, and a warm proxy is as fast without it.
    // Start-up keeps it, or the larger compiler would be paged in by a proxy that then sits idle.
    if (!isServing) setFlagsFromString('--no-maglev');
    isServing = true;

    // The young generation's maximum is fixed at start-up, but its rate of growth is not.
    const young = getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space');
    const hasRoom = (young?.space_size ?? 0) < YOUNG_GENERATION_BYTES * 0.75;
    if (hasRoom !== mayGrow) setYoungGrowth((mayGrow = hasRoom));
  }).observe({ type: 'gc' });
}

function setYoungGrowth(mayGrow: boolean): void {
  setFlagsFromString(`--semi-space-growth-factor=${mayGrow ? 2 : 1}`);
}
