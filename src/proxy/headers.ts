/** Helpers for headers as flat lists, in which names and Latin-1 values alternate. */

export const REQUEST_ID = 'X-Request-Id';
export const FORWARDED_NAMES = ['For', 'Host', 'Proto', 'Port', 'Prefix'].map((name) => `X-Forwarded-${name}`);

export type HeaderRole =
  'connection' | 'upgrade' | 'encoding' | 'hop' | 'length' | 'host' | 'expect' | 'id' | 'forwarded';

const ROLES = new Map<string, HeaderRole>([
  ['connection', 'connection'],
  ['upgrade', 'upgrade'],
  ['transfer-encoding', 'encoding'],
  ['keep-alive', 'hop'],
  ['proxy-connection', 'hop'],
  ['http2-settings', 'hop'],
  ['te', 'hop'],
  ['trailer', 'hop'],
  ['content-length', 'length'],
  ['host', 'host'],
  ['expect', 'expect'],
  ['x-request-id', 'id'],
  ['forwarded', 'forwarded'],
  ...FORWARDED_NAMES.map((name): [string, HeaderRole] => [name.toLowerCase(), 'forwarded']),
]);

// The usual spelling needs no change of case.
for (const [name, role] of [...ROLES])
  ROLES.set(
    name.replace(/\b\w/g, (letter) => letter.toUpperCase()),
    role,
  );

/** Length and first letter rule out most names without lowering their case. */
const shapeOf = (name: string): number => ((name.length & 31) << 5) | (name.charCodeAt(0) & 31);
const SHAPES = new Uint8Array(1024);
for (const name of ROLES.keys()) SHAPES[shapeOf(name)] = 1;

/** What the proxy itself has to do with a header; undefined for one that just passes. */
export function roleOf(name: string): HeaderRole | undefined {
  return SHAPES[shapeOf(name)] === 1 ? (ROLES.get(name) ?? ROLES.get(name.toLowerCase())) : undefined;
}

export function headerValue(headers: readonly string[], lowerCaseName: string): string | undefined {
  let joined: string | undefined;
  for (let at = 0; at < headers.length; at += 2) {
    const name = headers[at] as string;
    if (name.length !== lowerCaseName.length || name.toLowerCase() !== lowerCaseName) continue;
    joined = joined === undefined ? headers[at + 1] : `${joined}, ${headers[at + 1]}`;
  }
  return joined;
}

export function without(headers: readonly string[], isUnwanted: (lowerCaseName: string) => boolean): string[] {
  return headers.filter((_, at) => !isUnwanted((headers[at - (at % 2)] as string).toLowerCase()));
}

export function tokensOf(list: string): string[] {
  return list.split(',').map((token) => token.trim().toLowerCase());
}

/** Drops what `Connection` names. It cannot name away the message's length or host. */
export function withoutNamed(headers: string[], connection: string | undefined): string[] {
  if (connection === undefined || connection === 'keep-alive' || connection === 'close') return headers;
  const named = new Set(tokensOf(connection));
  return without(headers, (name) => named.has(name) && name !== 'content-length' && name !== 'host');
}

/** The head of a backend's response, without what belongs to that one connection. */
export interface ResponseHead {
  readonly status: number;
  readonly statusText: string;
  /** Without `Content-Length`. */
  readonly headers: string[];
  readonly length: string | undefined;
  /** `Transfer-Encoding`. */
  readonly coding: string | undefined;
}

/** The first names and values of the latest response. Most come again, and comparing is cheaper than decoding. */
const latest: string[] = new Array<string>(64).fill('');

function textAt(raw: readonly (Buffer | string)[], at: number): string {
  const bytes = raw[at] as Buffer | string;
  if (typeof bytes === 'string' || at >= latest.length || bytes.length > 64) return latin1(bytes);
  const text = latest[at] as string;
  let same = text.length === bytes.length;
  for (let index = 0; same && index < text.length; index++) same = text.charCodeAt(index) === bytes[index];
  return same ? text : (latest[at] = latin1(bytes));
}

export function readResponseHead(status: number, statusText: string, raw: readonly (Buffer | string)[]): ResponseHead {
  const headers: string[] = [];
  let connection: string | undefined;
  let length: string | undefined;
  let coding: string | undefined;
  for (let at = 0; at < raw.length; at += 2) {
    const name = textAt(raw, at);
    const role = roleOf(name);
    if (role === 'hop' || role === 'upgrade' || role === 'id') continue;
    const value = textAt(raw, at + 1);
    if (role === 'connection') connection = connection === undefined ? value : `${connection},${value}`;
    else if (role === 'length') length = value;
    else if (role === 'encoding') coding = coding === undefined ? value : `${coding},${value}`;
    else headers.push(name, value);
  }
  return { status, statusText, headers: withoutNamed(headers, connection), length, coding };
}

/** Whether an `Upgrade` names HTTP (`h2c`, `TLS`), whose requests a tunnel would carry past every limit and filter. */
export function carriesHttp(upgrade: string): boolean {
  return tokensOf(upgrade).some((name) => /^(h2c?|http|tls)(\/|-|$)/.test(name));
}

export function latin1(bytes: Buffer | string | undefined = ''): string {
  return typeof bytes === 'string' ? bytes : bytes.toString('latin1');
}

const SINGLE_LIMIT = /^x-ratelimit-(limit|remaining|reset)$/i;

/** The length rules out nearly every other name. */
const isSingleLimit = (name: string): boolean => (name.length === 17 || name.length === 21) && SINGLE_LIMIT.test(name);

/** Whether they hold any part of an `X-RateLimit-*` set. */
export function hasSingleLimit(headers: readonly string[]): boolean {
  for (let at = 0; at < headers.length; at += 2) if (isSingleLimit(headers[at] as string)) return true;
  return false;
}

const remainingIn = (headers: readonly string[]): number =>
  Number(headerValue(headers, 'x-ratelimit-remaining') ?? Infinity);

/**
 * Adds the limiter's headers to a response's. The standard fields are lists and so combine with a backend's own, but
 * there can be only one `X-RateLimit-*` set: the one with less remaining.
 */
export function withLimitHeaders(headers: readonly string[], limits: readonly string[]): string[] {
  if (!hasSingleLimit(headers) || !hasSingleLimit(limits)) return headers.concat(limits);
  return remainingIn(headers) < remainingIn(limits)
    ? [...headers, ...without(limits, isSingleLimit)]
    : [...without(headers, isSingleLimit), ...limits];
}
