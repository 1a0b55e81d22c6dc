import { noteReused } from './garbage.js';

export const FULL_READ_BYTES = 64 * 1024;

let latest: Buffer | undefined;
let spare: Buffer | undefined;

/** Memory for one read of a backend's socket. With new memory for each, a third of a download's cost is collecting it. */
export function readBuffer(bytes: number): Buffer {
  if (bytes !== FULL_READ_BYTES) return Buffer.allocUnsafe(bytes);
  latest = spare ?? Buffer.allocUnsafeSlow(bytes);
  spare = undefined;
  return latest;
}

/**
 * Takes a chunk that nothing will read again. Its memory serves the next read only if it is the whole of the latest:
 * any other part of a read, such as a header or the next chunk, may still be in use.
 */
export function noteSent(chunk: Buffer): void {
  if (chunk.length !== FULL_READ_BYTES || chunk.buffer !== latest?.buffer) return;
  spare = latest;
  latest = undefined;
  noteReused(chunk.length);
}
