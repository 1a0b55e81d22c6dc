import type { LookupFunction, OnReadOpts, Socket } from 'node:net';
import type * as undici from 'undici';
// undici's entry point also loads fetch, WebSocket, caches and mocks, which cost start-up time and memory.
import buildConnector from 'undici/lib/core/connect.js';
import constants from 'undici/lib/core/constants.js';
import symbols from 'undici/lib/core/symbols.js';
import Client from 'undici/lib/dispatcher/client.js';
import { MAX_HEADER_BYTES } from '../bounds.js';
import { Deadline } from '../deadline.js';
import { FORWARDED_NAMES, REQUEST_ID } from '../headers.js';
import { withBoundedQueue, withDirectReads } from './direct-reads.js';

/** Below the 5 s after which many servers close an idle connection. A server's `Keep-Alive` hint overrides it. */
const KEEP_ALIVE_MS = 4000;
const HINT_MARGIN_MS = 2000;
const MAX_KEEP_ALIVE_MS = 60_000;
/**
 * How late undici hears that a connection is idle. It then starts a timer and lets go of the event loop, and undoes both
 * for the next request, which on a busy proxy is a moment away.
 */
const PAUSE_MS = 250;
/** A stall of the proxy can stretch the pause. Past this, undici's timer might fire after the backend's. */
const LONGEST_PAUSE_MS = 1000;

interface User {
  onDeadline(): void;
}

type Resume = (isSync?: boolean) => void;

// undici lowers and checks, on each request, every header name that is not in this list. Sluice's own are valid.
for (const name of [REQUEST_ID, ...FORWARDED_NAMES]) constants.headerNameLowerCasedRecord[name] = name.toLowerCase();

export type Connector = (options: undici.buildConnector.Options, callback: undici.buildConnector.Callback) => Socket;

export function createConnector(lookup: LookupFunction | undefined, protocol: string): Connector {
  // Each Route has its own connect time-out, so undici's is off.
  const build = (onread?: OnReadOpts): Connector => buildConnector({ timeout: 0, lookup, onread }) as Connector;
  if (protocol !== 'https:')
    return (options, callback) => withDirectReads((onread) => build(onread)(options, callback));
  // One connector for all of a server's connections lets them resume its TLS sessions.
  const connect = build();
  return (options, callback) => withBoundedQueue(connect(options, callback));
}

/** One keep-alive connection to a backend, which reopens when needed. It carries one request at a time. */
export class Connection {
  readonly client: undici.Client;
  readonly deadline = new Deadline(() => (this.user ? this.user.onDeadline() : this.endPause()));
  /** The present socket has carried an answer, so the backend may be closing it as idle. */
  reused = false;
  idleSinceMs = 0;
  private user: User | undefined;
  private socket: Socket | undefined;
  private isPaused = false;
  /** undici's look at its queue. */
  private readonly resume: Resume;
  private readsOn = false;
  private writeError: Error | undefined;

  constructor(origin: string, connector: Connector) {
    this.client = new Client(origin, {
      headersTimeout: 0,
      bodyTimeout: 0,
      keepAliveTimeout: KEEP_ALIVE_MS - PAUSE_MS,
      keepAliveMaxTimeout: MAX_KEEP_ALIVE_MS - PAUSE_MS,
      keepAliveTimeoutThreshold: HINT_MARGIN_MS + PAUSE_MS,
      maxHeaderSize: MAX_HEADER_BYTES,
      connect: (options, callback) => {
        this.reused = this.readsOn = false;
        this.writeError = undefined;
        // The certificate must name the backend's own host, whatever `Host` the request carries.
        this.socket = connector({ ...options, servername: undefined }, callback);
      },
    });
    const inner = this.client as unknown as Record<symbol, Resume>;
    this.resume = inner[symbols.kResume] as Resume;
    inner[symbols.kResume] = (isSync) => (this.isPaused ? undefined : this.resume(isSync));
  }

  get isOpen(): boolean {
    return this.socket !== undefined && !this.socket.destroyed;
  }

  /** The socket ended with an error, such as a reset. */
  get error(): Error | undefined {
    return this.socket?.errored ?? this.writeError;
  }

  takeFor(user: User): void {
    this.user = user;
    this.isPaused = false;
  }

  /** For when a response has ended, and the connection is kept. */
  release(): void {
    this.user = undefined;
    this.reused = this.isPaused = true;
    this.idleSinceMs = performance.now();
    this.deadline.set(PAUSE_MS, this.idleSinceMs);
  }

  /**
   * A backend may refuse an upload and close without reading it. Node destroys a socket at the first failed write, with
   * that answer still unread. From now on such a write just never ends, and the reading side reports the close.
   */
  readOnAfterFailedWrite(): void {
    const { socket } = this;
    if (!socket || this.readsOn) return;
    this.readsOn = true;
    const unlessClosed = (done: (error?: Error | null) => void) => (error?: NodeJS.ErrnoException | null) => {
      if (error?.code !== 'EPIPE' && error?.code !== 'ECONNRESET') done(error);
      else if (socket === this.socket) this.writeError = error;
    };
    const [write, writev] = [socket._write.bind(socket), socket._writev?.bind(socket)];
    socket._write = (chunk, encoding, done) => write(chunk, encoding, unlessClosed(done));
    socket._writev = writev && ((chunks, done) => writev(chunks, unlessClosed(done)));
  }

  destroy(): void {
    this.user = undefined;
    this.isPaused = false;
    this.deadline.dispose();
    // Callers are often inside one of undici's callbacks, where its queue must not change.
    queueMicrotask(() => {
      this.client.destroy(null, () => undefined);
      // undici does not know of a socket that is still connecting.
      this.socket?.destroy();
    });
  }

  private endPause(): void {
    this.isPaused = false;
    if (performance.now() - this.idleSinceMs > LONGEST_PAUSE_MS) this.socket?.destroy();
    else this.resume();
  }
}
