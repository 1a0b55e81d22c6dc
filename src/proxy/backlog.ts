import { Socket } from 'node:net';
import { MAX_READ_AHEAD_BYTES } from './bounds.js';
import type { ProxiedRequest } from './proxied-request.js';

/** Rough prices of the objects around the bytes. */
const REQUEST_OVERHEAD_BYTES = 4096;
const TEXT_OVERHEAD_BYTES = 64;
const CHUNK_OVERHEAD_BYTES = 256;

/** Stops reading a connection whose pipelined requests take too much memory. Node would read them all. */
export class Backlog {
  /** When it last let the connection be read again. */
  resumedAtMs = -Infinity;
  private readonly bytesOf = new Map<ProxiedRequest, number>();
  private heldBytes = 0;

  constructor(private readonly socket: Socket) {
    // Node resumes the socket at the end of each request.
    socket.resume = () => (this.isFull ? socket : Socket.prototype.resume.call(socket));
  }

  add(request: ProxiedRequest): void {
    const { url = '', rawHeaders } = request;
    const headerBytes = rawHeaders.reduce((sum, text) => sum + text.length + TEXT_OVERHEAD_BYTES, 0);
    request.onChunk = (bytes) => this.grow(request, bytes + CHUNK_OVERHEAD_BYTES);
    this.grow(request, REQUEST_OVERHEAD_BYTES + url.length + headerBytes);
  }

  /** For a request whose turn has come, or that has ended. */
  remove(request: ProxiedRequest): void {
    const wasFull = this.isFull;
    this.heldBytes -= this.bytesOf.get(request) ?? 0;
    this.bytesOf.delete(request);
    request.onChunk = undefined;
    if (!wasFull) return;
    this.resumedAtMs = performance.now();
    this.socket.resume();
  }

  private get isFull(): boolean {
    return this.heldBytes > MAX_READ_AHEAD_BYTES;
  }

  private grow(request: ProxiedRequest, bytes: number): void {
    this.heldBytes += bytes;
    this.bytesOf.set(request, (this.bytesOf.get(request) ?? 0) + bytes);
    if (!this.isFull) return;
    // Node's server stops reading on this event. A `resume` from before the pause takes effect a tick late, and undoes it.
    if (this.socket.isPaused()) this.socket.emit('pause');
    else this.socket.pause();
  }
}
