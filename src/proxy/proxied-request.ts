import { IncomingMessage } from 'node:http';
import { mayTunnel } from './request-head.js';

/** Node's request, less the work that the proxy has no use for. */
export class ProxiedRequest extends IncomingMessage {
  /** Nothing waits for the end of a body that is not there, and running a stream to its end takes several ticks. */
  skipsStream = false;
  /** Hears of each piece of the body that is queued here. */
  onChunk: ((bytes: number) => void) | undefined = undefined;
  declare private asksToUpgrade: boolean | null;

  /** Node takes a connection out of HTTP if this is true, and before 24.9 offers no other way to decline. */
  get upgrade(): boolean {
    return this.asksToUpgrade === true && (this.method === 'CONNECT' || mayTunnel(this));
  }

  set upgrade(value: boolean | null) {
    this.asksToUpgrade = value;
  }

  override push(chunk: unknown, encoding?: BufferEncoding): boolean {
    if (this.onChunk && chunk instanceof Buffer) this.onChunk(chunk.length);
    return !this.skipsStream && super.push(chunk, encoding);
  }

  override resume(): this {
    return this.skipsStream ? this : super.resume();
  }
}

Object.defineProperties(ProxiedRequest.prototype, {
  // Node would build this object for every request, only to look for `Expect`, which the proxy handles itself.
  headers: { value: Object.freeze({}) },
  // Until this is true, an idle connection keeps its last request in memory.
  readableEnded: {
    get(this: ProxiedRequest): boolean {
      return this.skipsStream || Reflect.get(IncomingMessage.prototype, 'readableEnded', this);
    },
  },
});
