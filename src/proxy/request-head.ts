import type { IncomingMessage } from 'node:http';
import { parseTarget, type Target } from '../table/path.js';
import { MAX_HEADER_BYTES } from './bounds.js';
import { carriesHttp, headerValue, roleOf, without, withoutNamed } from './headers.js';

export interface RequestHead {
  readonly authority: string;
  readonly target: Target;
  /** What Routes, rules and filters see. */
  readonly headers: readonly string[];
  /** What goes on to a backend: without `Host`, `Expect` and the request id. */
  readonly passedHeaders: string[];
  /** The client's own, if it is fit for a log. */
  readonly requestId: string | undefined;
  readonly hasForwardedHeaders: boolean;
}

/** A request that is answered without being routed. */
export interface Unroutable {
  readonly status: number;
  readonly problem: string;
}

/** How a request's body arrives. */
export interface Framing {
  hasBody: boolean;
  /** The client waits for `100 Continue`, and has not had it. */
  awaitsContinue: boolean;
}

const AUTHORITY = /^(?:[\w.~-]*|\[[0-9a-f:.]+\])(?::\d{0,5})?$/i;
const ABSOLUTE_FORM = /^https?:\/\/([^/?#]+)(.*)$/i;
const USABLE_ID = /^[\w.:=+/@|-]{1,128}$/;
/** The spaces, version and line ends around a request's method and target, and the empty line. */
const HEAD_OVERHEAD_BYTES = 14;
export const HEADERS_TOO_LARGE = `the request's headers are larger than ${MAX_HEADER_BYTES / 1024} KiB`;

/** Checks a request's head and splits it up in one pass. `upgrade` is the protocol, if it is to be tunnelled. */
export function readRequestHead(
  request: IncomingMessage,
  upgrade: string | undefined,
  framing: Framing,
): RequestHead | Unroutable {
  const { rawHeaders, method = '' } = request;
  let url = request.url ?? '';
  let headers: string[] = [];
  let passed: string[] = [];
  let bytes = method.length + url.length + HEAD_OVERHEAD_BYTES;
  let hosts = 0;
  let authority = '';
  let connection: string | undefined;
  let requestId: string | undefined;
  let hasForwardedHeaders = false;
  let refusal: Unroutable | undefined;

  for (let at = 0; at < rawHeaders.length; at += 2) {
    const name = rawHeaders[at] as string;
    const value = rawHeaders[at + 1] as string;
    bytes += name.length + value.length + 4;
    const role = roleOf(name);
    if (role === undefined || role === 'length' || role === 'forwarded') {
      if (role === 'length') framing.hasBody ||= Number(value) > 0;
      hasForwardedHeaders ||= role === 'forwarded';
      headers.push(name, value);
      passed.push(name, value);
    } else if (role === 'host') {
      hosts++;
      authority = value;
      headers.push(name, value);
    } else if (role === 'connection') {
      connection = connection === undefined ? value : `${connection},${value}`;
    } else if (role === 'id') {
      if (USABLE_ID.test(value)) requestId ??= value;
      headers.push(name, value);
    } else if (role === 'encoding') {
      framing.hasBody = true;
      if (value.toLowerCase() !== 'chunked')
        refusal = { status: 501, problem: 'the only transfer coding supported is chunked' };
    } else if (role === 'expect' && request.httpVersionMinor > 0) {
      if (value.toLowerCase() === '100-continue') framing.awaitsContinue = true;
      else refusal = { status: 417, problem: 'the only expectation supported is 100-continue' };
    }
  }

  if (bytes > MAX_HEADER_BYTES) return { status: 431, problem: HEADERS_TOO_LARGE };
  if (refusal) return refusal;
  if (method === 'CONNECT') return { status: 501, problem: 'CONNECT is not supported' };
  if (hosts > 1 || (hosts === 0 && request.httpVersionMinor > 0))
    return { status: 400, problem: 'a request needs exactly one Host header' };
  if (url === '*' && method === 'OPTIONS') return { status: 204, problem: '' };

  const absolute = url.startsWith('/') ? null : ABSOLUTE_FORM.exec(url);
  if (absolute) {
    // The target's host overrides the header, for the rules and the backend alike.
    [, authority = '', url = ''] = absolute;
    if (!url.startsWith('/')) url = `/${url}`;
    headers = ['Host', authority, ...without(headers, (name) => name === 'host')];
  }
  if (!AUTHORITY.test(authority))
    return { status: 400, problem: 'the host is not a name or an address, with or without a port' };
  const target = parseTarget(url);
  if ('problem' in target) return { status: 400, problem: target.problem };

  headers = withoutNamed(headers, connection);
  passed = withoutNamed(passed, connection);
  if (upgrade !== undefined) headers.push('Upgrade', upgrade);
  return { authority, target, headers, passedHeaders: passed, requestId, hasForwardedHeaders };
}

/** Whether to honour a request's `Upgrade`. An offer of HTTP is ignored, as is one that comes with a body. */
export function mayTunnel({ rawHeaders, httpVersionMinor }: IncomingMessage): boolean {
  const hasBody =
    Number(headerValue(rawHeaders, 'content-length')) > 0 || headerValue(rawHeaders, 'transfer-encoding') !== undefined;
  return httpVersionMinor > 0 && !carriesHttp(headerValue(rawHeaders, 'upgrade') ?? '') && !hasBody;
}
