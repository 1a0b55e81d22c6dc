import { Agent, type ClientRequest, type IncomingMessage } from 'node:http';
import type * as https from 'node:https';
import { createRequire } from 'node:module';
import { isIP, type Socket } from 'node:net';
import type HttpProxy from 'http-proxy';
import { fromHeaderBytes } from '../../filters/header-list.js';
import { MAX_HEADER_BYTES } from '../bounds.js';
import { Deadline } from '../deadline.js';
import { carriesHttp, readResponseHead, type ResponseHead } from '../headers.js';
import {
  errorFault,
  timeoutFault,
  type Attempt,
  type AttemptListener,
  type Fault,
  type Outgoing,
  type Stage,
} from './attempt.js';
import type { Endpoint } from './endpoint.js';

export interface TunnelListener extends AttemptListener {
  /** The backend has switched protocols. `open` sends the client these headers and joins the two. */
  onSwitch(head: ResponseHead, open: (headers: readonly string[]) => void): void;
}

type UpgradeListener = (response: IncomingMessage, socket: Socket, head: Buffer) => void;

const require = createRequire(import.meta.url);

/** On first use, since most proxies never see an upgrade. */
function loadHttpProxy(): typeof HttpProxy {
  // It copies objects with `util._extend`, which prints a deprecation warning from Node 22 on.
  (require('node:util') as { _extend: unknown })._extend = Object.assign;
  return require('http-proxy') as typeof HttpProxy;
}

function headerObject(headers: readonly string[]): Record<string, string | string[]> {
  const grouped = new Map<string, [string, string | string[]]>();
  for (let at = 0; at < headers.length; at += 2) {
    const [name, value] = headers.slice(at, at + 2) as [string, string];
    // A handshake has no chunks, and Node throws if it announces trailers.
    if (name.toLowerCase() === 'trailer') continue;
    const earlier = grouped.get(name.toLowerCase());
    grouped.set(name.toLowerCase(), earlier ? [earlier[0], [earlier[1], value].flat()] : [name, value]);
  }
  return Object.fromEntries(grouped.values());
}

/** A request to switch protocols, such as a WebSocket handshake, and then the tunnel, through http-proxy. */
export class TunnelAttempt implements Attempt {
  private readonly deadline = new Deadline(() => this.fail(timeoutFault(this.stage)));
  private stage: Stage = 'connecting';
  private request: ClientRequest | undefined;
  private refusal: IncomingMessage | undefined;
  private backend: Socket | undefined;

  constructor(
    private readonly endpoint: Endpoint,
    private readonly outgoing: Outgoing,
    private readonly listener: TunnelListener,
    private readonly client: Socket,
    private readonly protocol: string,
  ) {}

  get isTimed(): boolean {
    return this.deadline.isSet;
  }

  start(): void {
    const { method, path, headers, timeouts } = this.outgoing;
    const { url, lookup } = this.endpoint;
    const hostname = url.hostname.replace(/^\[(.*)\]$/, '$1');
    const secure = url.protocol === 'https:';
    const agent = secure
      ? new (require('node:https') as typeof https).Agent({ lookup, servername: isIP(hostname) ? '' : hostname })
      : new Agent({ lookup });
    const proxy = loadHttpProxy().createProxyServer({
      target: { protocol: url.protocol, hostname, port: url.port },
      agent,
      method,
      ignorePath: true,
      toProxy: true,
      headers: { ...headerObject(headers), connection: 'Upgrade', upgrade: this.protocol },
    });
    proxy.on('proxyReqWs', (request) => {
      // http-proxy would merge slashes and turn backslashes.
      request.path = path;
      // It has no option for these, which Node reads once the request has a socket.
      Object.assign(request, { maxHeaderSize: MAX_HEADER_BYTES, maxHeadersCount: 0 });
      this.request = request;
    });
    this.deadline.set(timeouts.connectMs);
    try {
      // It drops all but WebSocket handshakes, so it is shown one; the options above say what is really sent.
      const handshake = { method: 'GET', headers: { upgrade: 'websocket' } } as IncomingMessage;
      const { timeout = 0 } = this.client;
      proxy.ws(handshake, this.client, Buffer.alloc(0), {}, () => undefined);
      // It has turned off the time-out for a stalled client.
      this.client.setTimeout(timeout);
      this.supervise(this.request as ClientRequest, secure);
    } catch (error) {
      this.fail(errorFault(this.stage, error));
    }
  }

  resume(): void {
    if (this.stage !== 'receiving') return;
    this.deadline.set(this.outgoing.timeouts.idleMs);
    this.refusal?.resume();
  }

  cancel(): void {
    this.stage = 'over';
    this.deadline.dispose();
    if (this.backend) this.backend.destroy();
    else this.request?.destroy();
  }

  /** Left alone, http-proxy would answer the client itself: past the filters, with broken framing, and with no 502. */
  private supervise(request: ClientRequest, secure: boolean): void {
    const join = request.listeners('upgrade')[0] as UpgradeListener;
    for (const event of ['upgrade', 'response', 'error']) request.removeAllListeners(event);
    request.on('error', (error) => this.fail(errorFault(this.stage, error)));
    request.on('response', (response) => this.relayRefusal(response));
    request.on('upgrade', (response, socket, head) =>
      this.switchProtocols(response, socket, () => join(response, socket, head)),
    );
    request.on('socket', (socket) =>
      socket.once(secure ? 'secureConnect' : 'connect', () => {
        if (this.stage !== 'connecting') return;
        this.stage = 'waiting';
        this.deadline.set(this.outgoing.timeouts.responseMs);
      }),
    );
  }

  private relayRefusal(response: IncomingMessage): void {
    this.stage = 'receiving';
    this.refusal = response;
    this.deadline.set(this.outgoing.timeouts.idleMs);
    response.on('error', (error) => this.fail(errorFault(this.stage, error)));
    response.on('data', (chunk: Buffer) => {
      if (this.stage === 'over') return;
      if (this.listener.onData(chunk)) return this.resume();
      this.deadline.suspend();
      response.pause();
    });
    response.on('end', () => {
      if (this.stage === 'over') return;
      this.cancel();
      this.listener.onEnd(response.rawTrailers);
    });
    const { statusCode = 0, statusMessage = '', rawHeaders } = response;
    // Such as a 101 that names no protocol.
    if (statusCode < 200) return this.fail(errorFault(this.stage, { code: 'HPE_INVALID_STATUS' }));
    this.listener.onHead(readResponseHead(statusCode, statusMessage, rawHeaders));
  }

  private switchProtocols(response: IncomingMessage, backend: Socket, join: () => void): void {
    const { client } = this;
    const protocol = response.headers.upgrade ?? this.protocol;
    if (carriesHttp(protocol)) {
      backend.destroy();
      return this.fail({
        cause: 'Unreachable',
        detail: 'The backend switched to a protocol that is not tunnelled.',
        delivered: true,
      });
    }
    this.stage = 'receiving';
    this.backend = backend;
    this.deadline.suspend();
    backend.on('error', () => client.destroy());
    backend.on('close', () => {
      // A `response` hook that refuses the switch cancels the attempt, and its answer is still to come.
      if (this.stage !== 'over') client.destroySoon();
    });
    this.listener.onSwitch(readResponseHead(101, '', response.rawHeaders), (headers) => {
      // http-proxy writes the head as UTF-8.
      response.headers = headerObject([...headers, 'Connection', 'Upgrade', 'Upgrade', protocol].map(fromHeaderBytes));
      join();
      this.watchForSilence(backend);
    });
  }

  private watchForSilence(backend: Socket): void {
    const touch = (): void => this.deadline.set(this.outgoing.timeouts.idleMs);
    for (const socket of [this.client, backend]) socket.on('data', touch).on('drain', touch);
    touch();
  }

  private fail(fault: Fault): void {
    if (this.stage === 'over') return;
    this.cancel();
    // Once the protocols have switched there is nobody to tell: closing the backend's side closes the client's.
    if (this.backend) this.client.destroy();
    else this.listener.onFault(fault);
  }
}
