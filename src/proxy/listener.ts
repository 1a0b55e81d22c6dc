import { createServer, STATUS_CODES, type Server, type ServerOptions, type ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { ListenAddress } from '../telemetry/listen.js';
import { MAX_HEADER_BYTES } from './bounds.js';
import { Exchange } from './exchange.js';
import { headerValue } from './headers.js';
import { Peer } from './peer.js';
import { ProxiedRequest } from './proxied-request.js';
import { ProxiedResponse } from './proxied-response.js';
import { HEADERS_TOO_LARGE } from './request-head.js';
import { newRequestId } from './request-id.js';
import { problemAnswer } from './responder.js';
import type { Services } from './services.js';
import type { TlsFiles } from './tls.js';
import type { Balancer } from './upstream/balancer.js';

export interface Listener extends ListenAddress {
  /** The URL that gets what no Route takes, and Routes without backends. Without one, the former get 404. */
  readonly application?: string | undefined;
  /** The files are read again when they change. */
  readonly tls?: TlsFiles | undefined;
}

const CLOSE_AFTER_REFUSAL_MS = 2000;

/** The server of one listener: it turns Node's events into Exchanges. */
export class Frontend {
  private readonly peers = new Map<Socket, Peer>();

  private constructor(
    readonly server: Server,
    private readonly scheme: 'http' | 'https',
    readonly application: Balancer | undefined,
    private readonly services: Services,
  ) {
    // Node would silently drop the headers past this count; their size is limit enough.
    server.maxHeadersCount = 0;
    server.on('request', (request, response) =>
      this.accept(request as ProxiedRequest, response as ProxiedResponse, undefined),
    );
    for (const event of ['upgrade', 'connect']) server.on(event, this.acceptUpgrade.bind(this));
    server.on('clientError', (error, socket) => this.refuseMalformed(error, socket as Socket));
    server.timeout = services.clientTimeouts.stallMs;
    server.on('timeout', (socket: Socket) => this.closeIfStalled(socket));
  }

  static async create({ tls }: Listener, application: Balancer | undefined, services: Services): Promise<Frontend> {
    const { headersMs } = services.clientTimeouts;
    const options: ServerOptions = {
      IncomingMessage: ProxiedRequest,
      ServerResponse: ProxiedResponse as typeof ServerResponse,
      maxHeaderSize: MAX_HEADER_BYTES,
      requireHostHeader: false,
      headersTimeout: headersMs,
      connectionsCheckingInterval: Math.min(1000, headersMs / 4),
      // This would cut off a long upload that is making progress.
      requestTimeout: 0,
      // The stall time-out closes idle connections too, and needs no new timer for each request.
      keepAliveTimeout: 0,
    };
    if (!tls) return new Frontend(createServer(options), 'http', application, services);
    const { createTlsServer } = await import('./tls.js');
    return new Frontend(await createTlsServer(options, tls, services.logger), 'https', application, services);
  }

  /** A handshake that is not yet answered is a request like any other. */
  countTunnels(): number {
    return [...this.peers.values()].filter(({ current }) => current?.responder.status === 101).length;
  }

  /** Ends every connection now, tunnels included. */
  destroy(): void {
    for (const peer of this.peers.values()) peer.abort();
    this.server.close();
    this.server.closeAllConnections();
  }

  private accept(request: ProxiedRequest, response: ProxiedResponse, upgrade: string | undefined): void {
    const { socket } = request;
    const peer = this.peers.get(socket) ?? this.addPeer(socket);
    const exchange = new Exchange(this.services, peer, request, response, upgrade);
    request.skipsStream = !exchange.hasBody && upgrade === undefined;
    peer.add(exchange);
  }

  private addPeer(socket: Socket): Peer {
    const peer = new Peer(socket, this.scheme, this.application, this.services.clientTimeouts.lingerMs);
    this.peers.set(socket, peer);
    socket.once('close', () => this.peers.delete(socket));
    return peer;
  }

  /** Gives the bare socket a response of the usual kind, so that every answer but a 101 takes the usual way. */
  private acceptUpgrade(request: ProxiedRequest, socket: Socket, head: Buffer): void {
    socket.on('error', () => socket.destroy());
    const response = new ProxiedResponse(request);
    try {
      response.assignSocket(socket);
    } catch {
      // It was pipelined behind a request that is still being answered.
      return this.abort(socket);
    }
    if (head.length > 0) socket.unshift(head);
    response.shouldKeepAlive = false;
    response.on('finish', () => socket.destroySoon());
    socket.on('drain', () => response.emit('drain')).on('timeout', () => this.closeIfStalled(socket));
    socket.on('end', () => {
      if (this.peers.get(socket)?.current?.responder.status !== 101) socket.destroy();
    });
    this.accept(request, response, headerValue(request.rawHeaders, 'upgrade') ?? '');
  }

  private refuseMalformed(error: NodeJS.ErrnoException, socket: Socket): void {
    if (socket.writableEnded) return;
    const { code = '' } = error;
    const peer = this.peers.get(socket);
    const current = peer?.current;
    const timedOut = code === 'ERR_HTTP_REQUEST_TIMEOUT';
    const isMalformed = code.startsWith('HPE_') && code !== 'HPE_INVALID_EOF_STATE';
    if (!socket.writable || !(isMalformed || timedOut)) return this.abort(socket);
    const refuseLater = (): void => this.refuseMalformed(error, socket);
    // The fault is a later request's, and this one may already have taken effect.
    if (peer && current?.request.complete) {
      if (isMalformed || !peer.refuseRest) peer.refuseRest = refuseLater;
      return;
    }
    if (timedOut && peer?.extendWaitForHead(this.services.clientTimeouts.headersMs, refuseLater)) return;
    if (current?.responder.status !== undefined) return this.abort(socket);

    const [status, detail] = timedOut
      ? [408, "the request's headers did not arrive in time"]
      : code === 'HPE_HEADER_OVERFLOW'
        ? [431, HEADERS_TOO_LARGE]
        : [400, `the request is not valid HTTP/1.1 (${code})`];
    const { body } = problemAnswer(status, detail, current?.requestId ?? newRequestId());
    const head = `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\nContent-Type: application/problem+json\r\nContent-Length: ${body.length}`;
    socket.end(`${head}\r\nConnection: close\r\n\r\n${body.toString()}`);
    setTimeout(() => socket.destroy(), CLOSE_AFTER_REFUSAL_MS).unref();
    if (!current) return this.services.plans.unrouted.metrics.ended(status, 0, undefined);
    current.responder.status = status;
    current.finish();
  }

  /** Silence ends a connection, unless the client is waiting for something that has a time-out of its own. */
  private closeIfStalled(socket: Socket): void {
    const current = this.peers.get(socket)?.current;
    if (!current?.waitIsTimed || socket.writableLength > 0 || current.body?.awaitsClient) this.abort(socket);
    else socket.setTimeout(this.services.clientTimeouts.stallMs);
  }

  private abort(socket: Socket): void {
    const peer = this.peers.get(socket);
    if (peer) peer.abort();
    else socket.destroy();
  }
}
