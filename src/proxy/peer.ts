import { Socket } from 'node:net';
import { parseAddress, UNKNOWN_ADDRESS, type Address } from '../table/address.js';
import { Backlog } from './backlog.js';
import { MAX_PIPELINED } from './bounds.js';
import { Deadline } from './deadline.js';
import type { Exchange } from './exchange.js';
import { serve } from './phases.js';
import type { Balancer } from './upstream/balancer.js';

/** One client connection. Pipelined requests are served in turn, so that one connection holds one backend at most. */
export class Peer {
  /** Read at once: a closed socket no longer knows it. */
  readonly address: Address;
  /** Answers for bytes that could not be parsed, once the whole requests before them have had their answers. */
  refuseRest: (() => void) | undefined = undefined;
  private readonly exchanges: Exchange[] = [];
  private backlog: Backlog | undefined = undefined;
  private lingering: NodeJS.Timeout | undefined = undefined;
  private headDeadline: Deadline | undefined = undefined;

  constructor(
    readonly socket: Socket,
    readonly scheme: 'http' | 'https',
    /** Where requests go that name no backend. */
    readonly application: Balancer | undefined,
    private readonly lingerMs: number,
  ) {
    this.address = parseAddress(socket.remoteAddress ?? '') ?? UNKNOWN_ADDRESS;
    // Responses that wait their turn get no event of their own.
    socket.once('close', () => {
      clearTimeout(this.lingering);
      this.headDeadline?.dispose();
      for (const exchange of [...this.exchanges]) exchange.finish();
    });
    // Node takes a client that stops sending for gone, and would close in good order in the middle of a body.
    socket.prependListener('end', () => {
      const response = this.current?.response;
      if (this.endsBodiesByClosing && response?.headersSent && !response.writableEnded) this.abort();
    });
    // Node calls this after a response that says `Connection: close`.
    socket.destroySoon = () => this.closeAfterUpload();
  }

  get current(): Exchange | undefined {
    return this.exchanges[0];
  }

  add(exchange: Exchange): void {
    // A head that seemed late has come after all: the backlog may have kept it unread.
    this.refuseRest = undefined;
    this.headDeadline?.dispose();
    exchange.response.on('close', () => exchange.finish());
    const count = this.exchanges.push(exchange);
    exchange.response.isPipelined = count > 1;
    if (count === 1) this.serveNext();
    else if (count > MAX_PIPELINED) this.abort();
    else (this.backlog ??= new Backlog(this.socket)).add(exchange.request);
  }

  remove(exchange: Exchange): void {
    this.backlog?.remove(exchange.request);
    const wasCurrent = exchange === this.current;
    if (wasCurrent) this.exchanges.shift();
    else this.exchanges.splice(this.exchanges.indexOf(exchange), 1);
    if (this.socket.destroyed) return;
    if (!exchange.request.complete) this.linger(exchange);
    if (wasCurrent) this.serveNext();
  }

  /** A head that the backlog kept unread gets all of `headersMs` from when reading resumed. False if that is over. */
  extendWaitForHead(headersMs: number, onLate: () => void): boolean {
    const leftMs = (this.backlog?.resumedAtMs ?? -Infinity) + headersMs - performance.now();
    if (leftMs <= 0) return false;
    this.headDeadline = new Deadline(onLate);
    this.headDeadline.set(leftMs);
    return true;
  }

  /** Breaks the connection, so that the client cannot take part of a body for the whole. */
  abort(): void {
    const { socket } = this;
    // What has been written so far may still be held back.
    while (socket.writableCorked > 0) socket.uncork();
    if (this.endsBodiesByClosing && this.scheme === 'http' && socket.writable) socket.resetAndDestroy();
    else socket.destroy();
  }

  private get endsBodiesByClosing(): boolean {
    return this.current?.request.httpVersionMinor === 0;
  }

  private serveNext(): void {
    const exchange = this.current;
    // A request that can get no answer must not reach a backend.
    if (!this.socket.writable) return;
    if (this.refuseRest && !exchange?.request.complete) return this.refuseRest();
    if (!exchange) return;
    this.backlog?.remove(exchange.request);
    try {
      serve(exchange);
    } catch (error) {
      exchange.abandon(error);
    }
  }

  /** Closing on a client that is still sending would reset the connection, and could destroy the answer unread. */
  private linger({ request }: Exchange): void {
    const timer = (this.lingering = setTimeout(() => this.socket.destroy(), this.lingerMs).unref());
    request.once('end', () => clearTimeout(timer));
  }

  private closeAfterUpload(): void {
    const { socket, current } = this;
    const close = (): void => Socket.prototype.destroySoon.call(socket);
    if (!current?.hasBody || current.request.complete) return close();
    socket.end();
    current.request.once('end', close);
  }
}
