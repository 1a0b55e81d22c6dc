import type { ResponseHead } from '../headers.js';
import type { RequestBody } from '../request-body.js';
import type { Target } from './upstreams.js';

export interface Timeouts {
  readonly connectMs: number;
  readonly responseMs: number;
  readonly idleMs: number;
}

/** What one attempt sends. */
export interface Outgoing {
  readonly method: string;
  readonly path: string;
  /** With `Host`. */
  readonly headers: string[];
  readonly body: RequestBody | Buffer | undefined;
  readonly timeouts: Timeouts;
}

/** Why an attempt ended without a whole answer. */
export interface Fault {
  /** `ClientStalled` is the client's silence in the middle of its body. */
  readonly cause: 'Timeout' | 'Unreachable' | 'ClientStalled';
  /** Fit for the client: it names no address. */
  readonly detail: string;
  /** The backend may have received the request. */
  readonly delivered: boolean;
  /** A kept-alive connection closed just as it was reused, which says nothing of the backend's health. */
  readonly stale?: boolean;
  readonly error?: unknown;
}

/** One request to one server. It reports to an AttemptListener, and says nothing more after an end or a fault. */
export interface Attempt {
  /** One of its time-outs is running. */
  readonly isTimed: boolean;
  start(): void;
  /** Goes on after `onData` returned false. */
  resume(): void;
  cancel(): void;
}

export interface AttemptListener {
  onHead(head: ResponseHead): void;
  /** Returns false to pause. A little more may still arrive. */
  onData(chunk: Buffer): boolean;
  onEnd(trailers: readonly (Buffer | string)[]): void;
  onFault(fault: Fault): void;
}

/** Where an attempt has got to, which decides what its time-out and its errors mean. */
export type Stage = 'connecting' | 'sending' | 'waiting' | 'receiving' | 'over';

const TIMEOUT_DETAILS: Readonly<Record<Stage, string>> = {
  connecting: 'The connection to the backend did not open in time.',
  sending: 'The backend stopped reading the request.',
  waiting: 'The backend did not answer in time.',
  receiving: 'The backend fell silent in the middle of its response.',
  over: '',
};

export function timeoutFault(stage: Stage): Fault {
  return { cause: 'Timeout', detail: TIMEOUT_DETAILS[stage], delivered: stage !== 'connecting' };
}

export function errorFault(stage: Stage, error: unknown): Fault {
  const { code = '', name } = error as NodeJS.ErrnoException;
  return { cause: 'Unreachable', detail: describe(stage, code, name), delivered: stage !== 'connecting', error };
}

function describe(stage: Stage, code: string, name: string): string {
  if (code === 'ECONNREFUSED') return 'The backend refused the connection.';
  if (code === 'ENOTFOUND' || code === 'EAI_AGAIN') return "The backend's name could not be resolved.";
  if (/CERT|TLS|SSL|SIGNATURE/.test(code)) return 'The TLS handshake with the backend failed.';
  if (stage === 'connecting') return 'No connection to the backend could be opened.';
  if (code === 'UND_ERR_HEADERS_OVERFLOW' || code === 'HPE_HEADER_OVERFLOW')
    return "The backend's response headers are too large.";
  if (name === 'HTTPParserError' || code.startsWith('HPE_')) return "The backend's response is not valid HTTP.";
  return 'The backend closed the connection before its response was complete.';
}

/** The request target for a backend: a URL's path goes first, and its query parameters replace the client's namesakes. */
export function requestTarget(target: Target, path: string, search: string, clientPath: string): string {
  const { basePath, ownPath, baseQuery } = target;
  // A rewrite that leaves nothing of the path must not add a slash that the client did not send.
  const fullPath = path === '/' && !clientPath.endsWith('/') ? ownPath : basePath + path;
  if (baseQuery === '') return fullPath + search;
  const fixed = new URLSearchParams(baseQuery);
  const others = search
    .slice(1)
    .split('&')
    .filter((pair) => pair !== '' && ![...new URLSearchParams(pair).keys()].some((name) => fixed.has(name)));
  return `${fullPath}?${[baseQuery, ...others].join('&')}`;
}
