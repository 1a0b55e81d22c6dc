import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

const SMALLEST_COUNTED_BYTES = 16 * 1024;
const COLLECT_EVERY_BYTES = 6 << 20;

type Collect = (options: { type: 'minor' }) => void;

let collect: Collect | undefined;
let uncollectedBytes = 0;

/**
 * Each chunk of a body is a new buffer outside the heap. Left alone, V8 lets tens of MB of dead ones pile up, and then
 * collects the whole heap again and again. Collecting just the young generation, early, frees them for far less.
 */
export function noteRelayed(bytes: number): void {
  if (bytes < SMALLEST_COUNTED_BYTES || (uncollectedBytes += bytes) < COLLECT_EVERY_BYTES) return;
  uncollectedBytes = 0;
  if (!collect) {
    setFlagsFromString('--expose-gc');
    collect = runInNewContext('gc') as Collect;
  }
  collect({ type: 'minor' });
}

/** Takes back relayed bytes that left no garbage. */
export function noteReused(bytes: number): void {
  uncollectedBytes -= bytes;
}
