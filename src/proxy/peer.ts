import type { Socket } from 'node:net';
import { parseAddress, UNKNOWN_ADDRESS, type Address } from '../table/address.js';
import { MAX_PIPELINED } from './bounds.js';
import type { Exchange } from './exchange.js';
import { serve } from './phases.js';
import type { Balancer } from './upstream/balancer.js';

/** One client connection. Pipelined requests are served in turn, so that one connection holds one backend at most. */
export class Peer {
  /** Read at once: a closed socket no longer knows it. */
  readonly address: Address;
  private readonly exchanges: Exchange[] = [];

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
      for (const exchange of [...this.exchanges]) exchange.finish();
    });
  }

  get current(): Exchange | undefined {
    return this.exchanges[0];
  }

  add(exchange: Exchange): void {
    exchange.response.on('close', () => exchange.finish());
    const count = this.exchanges.push(exchange);
    if (count === 1) this.serveNext();
    else if (count > MAX_PIPELINED) this.socket.destroy();
  }

  remove(exchange: Exchange): void {
    const wasCurrent = exchange === this.current;
    if (wasCurrent) this.exchanges.shift();
    else this.exchanges.splice(this.exchanges.indexOf(exchange), 1);
    if (!this.socket.writable) return;
    if (!exchange.request.complete) this.linger(exchange);
    if (wasCurrent) this.serveNext();
  }

  private serveNext(): void {
    const exchange = this.current;
    if (!exchange) return;
    try {
      serve(exchange);
    } catch (error) {
      exchange.abandon(error);
    }
  }

  /** Closing on a client that is still sending would reset the connection, and could destroy the answer unread. */
  private linger({ request }: Exchange): void {
    const timer = setTimeout(() => this.socket.destroy(), this.lingerMs).unref();
    request.once('end', () => clearTimeout(timer));
  }
}
