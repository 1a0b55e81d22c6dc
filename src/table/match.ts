import type { Match, ValueMatch } from '../api/match.js';
import { compileRegex } from '../api/patterns.js';
import { AddressSet, type Address } from './address.js';
import { compilePath, NO_PARAMS, type Params, type PathMatcher } from './path-pattern.js';
import { claimText, findClaim, type RequestFacts } from './request.js';

interface Check {
  holds(request: RequestFacts, client: Address): boolean;
  whyNot(request: RequestFacts, client: Address): string;
}

/** One Match, compiled. `path` is one of the target's readings; `client` is the address as the asker sees it. */
export class Matcher {
  private readonly path: PathMatcher;
  private readonly checks: readonly Check[];

  constructor(private readonly match: Match) {
    this.path = compilePath(match);
    this.checks = checksOf(match);
  }

  test(request: RequestFacts, path: string, client: Address): Params | undefined {
    const params = this.path(path);
    if (params === undefined) return undefined;
    for (const check of this.checks) if (!check.holds(request, client)) return undefined;
    return params;
  }

  /** The first field that the request fails. */
  whyNot(request: RequestFacts, path: string, client: Address): string | undefined {
    if (!this.path(path)) return `path ${path} does not match ${this.match.path ?? this.match.pathRegex}`;
    return this.checks.find((check) => !check.holds(request, client))?.whyNot(request, client);
  }
}

const matchers = new WeakMap<Match, Matcher>();

/** Compiled on first use and kept while the Match lives, so a large table is cheap to swap in. */
export function matcherFor(match: Match): Matcher {
  let matcher = matchers.get(match);
  if (!matcher) matchers.set(match, (matcher = new Matcher(match)));
  return matcher;
}

/** The captures of the first Match that holds; undefined if none does. */
export function matchAny(matches: readonly Match[], request: RequestFacts, path: string, client: Address): Params | undefined {
  for (const match of matches) {
    const params = matcherFor(match).test(request, path, client);
    if (params) return params;
  }
  return undefined;
}

/** Any of `when` (or there is none) and none of `unless`. */
export function matchCondition(
  when: readonly Match[] | undefined,
  unless: readonly Match[] | undefined,
  request: RequestFacts,
  path: string,
  client: Address,
): Params | undefined {
  const params = when?.length ? matchAny(when, request, path, client) : NO_PARAMS;
  return params && unless && matchAny(unless, request, path, client) ? undefined : params;
}

export function hostMatches(pattern: string, host: string): boolean {
  return pattern.startsWith('*.') ? host.length >= pattern.length && host.endsWith(pattern.slice(1)) : host === pattern;
}

function listed(items: readonly string[]): string {
  return items.length > 5 ? `${items.slice(0, 5).join(', ')} or ${items.length - 5} more` : items.join(' or ');
}

function checksOf({ hosts, methods, clientIPs, users, roles, headers = [], query = [], cookies = [], claims = [] }: Match): Check[] {
  const checks: Check[] = [];
  if (hosts) checks.push(hostCheck(hosts.map((host) => host.toLowerCase())));
  if (methods) checks.push(oneOf('method', methods, (request) => request.method));
  if (users) checks.push(oneOf('user', users, (request) => request.user));
  if (clientIPs) {
    const addresses = new AddressSet(clientIPs);
    checks.push({
      holds: (_, client) => addresses.has(client),
      whyNot: (_, client) => `client address ${client.text} is not in ${listed(clientIPs)}`,
    });
  }
  if (roles) {
    const wanted = new Set(roles);
    checks.push({
      holds: (request) => request.identity?.roles.some((role) => wanted.has(role)) ?? false,
      whyNot: (request) => `user ${request.user} lacks the role ${listed(roles)}`,
    });
  }
  return [
    ...checks,
    ...headers.map((match) => valueCheck('header', match, headerReader(match.name.toLowerCase()))),
    ...query.map((match) => valueCheck('query parameter', match, (request) => asList(request.query(match.name)))),
    ...cookies.map((match) => valueCheck('cookie', match, (request) => asList(request.cookie(match.name)))),
    ...claims.map((match) => valueCheck('claim', match, (request) => claimValues(request, match.name))),
  ];
}

function hostCheck(hosts: readonly string[]): Check {
  const exact = new Set(hosts);
  const wildcards = hosts.filter((host) => host.startsWith('*.'));
  return {
    holds: ({ host }) => exact.has(host) || wildcards.some((pattern) => hostMatches(pattern, host)),
    whyNot: ({ host }) => `host ${host} is not ${listed(hosts)}`,
  };
}

function oneOf(what: string, values: readonly string[], read: (request: RequestFacts) => string): Check {
  const wanted = new Set(values);
  return {
    holds: (request) => wanted.has(read(request)),
    whyNot: (request) => `${what} ${read(request)} is not ${listed(values)}`,
  };
}

type ValueReader = (request: RequestFacts) => readonly string[];

const asList = (value: string | undefined): string[] => (value === undefined ? [] : [value]);

/** Each line counts as well as their join, so repeating a header dodges nothing. */
function headerReader(name: string): ValueReader {
  return (request) => {
    const lines = request.headerLines(name);
    if (lines.length > 1) lines.push(lines.join(', '));
    // Headers arrive as Latin-1, and manifests are Unicode.
    const encoded = lines.filter((line) => /[\x80-\xff]/.test(line));
    return encoded.length === 0 ? lines : [...lines, ...encoded.map((line) => Buffer.from(line, 'latin1').toString())];
  };
}

function claimValues(request: RequestFacts, name: string): string[] {
  return [findClaim(request.identity?.claims, name)].flat().flatMap((value) => asList(claimText(value)));
}

function valueCheck(what: string, { name, value, values, regex }: ValueMatch, read: ValueReader): Check {
  const exact = value === undefined ? values : [value];
  const wanted = exact && new Set(exact);
  const expression = regex === undefined ? undefined : compileRegex(regex);
  const accepts = (text: string): boolean => wanted?.has(text) ?? expression?.matches(text) ?? true;
  return {
    holds: (request) => read(request).some(accepts),
    whyNot(request) {
      if (read(request).length === 0) return `${what} ${name} is missing`;
      return exact ? `${what} ${name} is not ${listed(exact)}` : `${what} ${name} does not match ${regex}`;
    },
  };
}
