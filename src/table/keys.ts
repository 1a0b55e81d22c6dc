import { counterAddress, parseAddress } from './address.js';
import { parseTarget } from './path.js';
import { BEARER, claimText, findClaim, hostOf, unescapeCookie, type RequestFacts } from './request.js';
import type { RuleMatch } from './rules.js';

/** A request's raw value for one `per` entry; undefined if it lacks one. */
export type KeyReader = (request: RequestFacts, match: RuleMatch) => string | undefined;

function split(entry: string): [kind: string, name: string] {
  const colon = entry.indexOf(':');
  return colon < 0 ? [entry, ''] : [entry.slice(0, colon), entry.slice(colon + 1)];
}

/** One spelling for each entry: header names ignore case. */
export function canonicalEntry(entry: string): string {
  return entry.startsWith('header:') ? entry.toLowerCase() : entry;
}

/** Whether the entry's values may be secrets, and so appear only as keyed hashes. A plug-in's key might be one. */
export function isPrivateEntry(entry: string): boolean {
  return ['header', 'query', 'cookie', 'plugin'].includes(split(entry)[0]);
}

/** Logins take `Bearer k`, `bearer  k` and `k` for one credential, so those must not each get a counter. */
const headerKey = (value: string | undefined): string | undefined => value?.replace(BEARER, '');
const cookieKey = (value: string | undefined): string | undefined => value && unescapeCookie(value);

export function keyReader(entry: string): KeyReader {
  const [kind, name] = split(canonicalEntry(entry));
  switch (kind) {
    case 'clientIP':
      return (_, match) => counterAddress(match.client, match.ipv6Prefix);
    case 'user':
      return (request) => request.user;
    case 'route':
      return (request) => request.route;
    case 'host':
      return (request) => request.host;
    case 'path':
      return (request) => request.target.readings[0];
    case 'method':
      return (request) => request.method;
    case 'header':
      // The first line only: else a client would get a new counter by adding a second.
      return (request) => headerKey(request.firstHeader(name));
    case 'query':
      return (request) => request.query(name);
    case 'cookie':
      return (request) => cookieKey(request.cookie(name));
    case 'claim':
      return (request) => claimText(findClaim(request.identity?.claims, name));
    case 'param':
      return (_, match) => match.params[name];
    case 'plugin':
      return (request) => request.pluginKeys?.get(name);
    default:
      throw new Error(`"${entry}" is not a "per" entry`);
  }
}

/** What `keyReader` would return for a request that sent `typed`, a value from the command line. */
export function typedKeyValue(entry: string, typed: string, ipv6Prefix: number): string {
  const asSent = Buffer.from(typed).toString('latin1');
  switch (split(entry)[0]) {
    case 'clientIP': {
      const address = parseAddress(typed);
      return address ? counterAddress(address, ipv6Prefix) : typed;
    }
    case 'host':
      return hostOf(typed);
    case 'method':
      return typed.toUpperCase();
    case 'path': {
      const target = parseTarget(asSent);
      return ('readings' in target && target.readings[0]) || typed;
    }
    case 'header':
      return headerKey(asSent) ?? '';
    case 'cookie':
      return unescapeCookie(asSent);
    default:
      return typed;
  }
}

/** The reverse: a request's value as a person would type it. */
export function asTyped(entry: string, value: string | undefined): string | undefined {
  if (value === undefined) return undefined;
  const [kind] = split(entry);
  if (kind === 'path') return value.replace(/[?#]/g, encodeURIComponent);
  return kind === 'header' || kind === 'cookie' ? Buffer.from(value, 'latin1').toString() : value;
}
