import type { Budget } from './budget.js';
import type { ProxiedRequest } from './proxied-request.js';

/** Rough prices of the objects around the bytes. */
const REQUEST_OVERHEAD_BYTES = 4096;
const TEXT_OVERHEAD_BYTES = 64;
const CHUNK_OVERHEAD_BYTES = 256;

/** The memory of one connection's pipelined requests. Node reads them all while the first is being served. */
export class Backlog {
  private readonly bytesOf = new Map<ProxiedRequest, number>();
  private heldBytes = 0;

  constructor(
    private readonly budget: Budget,
    private readonly onOverflow: () => void,
  ) {}

  add(request: ProxiedRequest): void {
    const { url = '', rawHeaders } = request;
    const headerBytes = rawHeaders.reduce((sum, text) => sum + text.length + TEXT_OVERHEAD_BYTES, 0);
    request.onChunk = (bytes) => this.grow(request, bytes + CHUNK_OVERHEAD_BYTES);
    this.grow(request, REQUEST_OVERHEAD_BYTES + url.length + headerBytes);
  }

  /** For a request whose turn has come, or that has ended. */
  remove(request: ProxiedRequest): void {
    const leftBytes = this.heldBytes - (this.bytesOf.get(request) ?? 0);
    request.onChunk = undefined;
    this.bytesOf.delete(request);
    this.budget.resize(this.heldBytes, leftBytes);
    this.heldBytes = leftBytes;
  }

  private grow(request: ProxiedRequest, bytes: number): void {
    if (!this.budget.resize(this.heldBytes, this.heldBytes + bytes)) return this.onOverflow();
    this.heldBytes += bytes;
    this.bytesOf.set(request, (this.bytesOf.get(request) ?? 0) + bytes);
  }
}
