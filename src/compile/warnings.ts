import { isDeepStrictEqual } from 'node:util';
import type { FieldPath } from '../api/issues.js';
import type { Match } from '../api/match.js';
import type { PolicySpec, Rule } from '../api/policy.js';
import type { RouteSpec } from '../api/route.js';
import { compilePath, isExactPath, literalPrefix } from '../table/path-pattern.js';
import { endsPolicy, isShadow } from '../table/rules.js';
import { warning, type Diagnostic } from './context.js';

/** Whether `wide` surely takes every request that `narrow` takes. It errs towards no. */
function includes(wide: Match, narrow: Match): boolean {
  const { path, pathRegex, ignoreCase, ...others } = wide;
  const sameOthers = Object.entries(others).every(([field, value]) => isDeepStrictEqual(value, narrow[field as keyof Match]));
  if (!sameOthers) return false;
  if ((path ?? '/**') === '/**' && pathRegex === undefined) return true;
  if (narrow.ignoreCase && !ignoreCase) return false;
  if (path === narrow.path && pathRegex === narrow.pathRegex) return true;
  if (isExactPath(narrow)) return compilePath(wide)(literalPrefix(narrow)) !== undefined;
  return path === `${literalPrefix(wide)}**` && path.endsWith('/**') && literalPrefix(narrow).startsWith(literalPrefix(wide));
}

const orEverything = (matches: readonly Match[] | undefined): readonly Match[] => (matches?.length ? matches : [{}]);

function coveredBy(matches: readonly Match[] | undefined, wider: readonly Match[]): boolean {
  return orEverything(matches).every((match) => wider.some((wide) => includes(wide, match)));
}

function matchWarnings(when: readonly Match[] | undefined, unless: readonly Match[] | undefined, path: FieldPath): Diagnostic[] {
  if (!unless || !coveredBy(when, unless)) return [];
  return [warning('NeverMatches', [...path, 'unless'], 'excludes every request, so this can never match')];
}

export function policyWarnings(spec: PolicySpec): Diagnostic[] {
  const enders: Rule[] = [];
  const counters = new Map<string, Rule>();
  return spec.rules.flatMap((rule, index) => {
    const path = ['spec', 'rules', index];
    const found = [...matchWarnings(rule.when, rule.unless, path), ...limitWarnings(rule, spec, path)];
    const ender = enders.find((earlier) => (!isShadow(spec, earlier) || isShadow(spec, rule)) && coveredBy(rule.when, orEverything(earlier.when)));
    if (ender) found.push(warning('NeverMatches', path, `rule "${rule.name}" can never match: "${ender.name}" takes all its requests and stops`));
    if (endsPolicy(rule) && !rule.unless?.length) enders.push(rule);

    const sharer = counters.get(rule.counter ?? rule.name);
    if (sharer && !isDeepStrictEqual(sharer.per?.toSorted() ?? [], rule.per?.toSorted() ?? [])) {
      found.push(warning('CounterNotShared', [...path, 'per'], `differs from that of "${sharer.name}", so the two share no counts`));
    }
    if (rule.action === 'Limit') counters.set(rule.counter ?? rule.name, rule);
    return found;
  });
}

function limitWarnings(rule: Rule, spec: PolicySpec, path: FieldPath): Diagnostic[] {
  const found: Diagnostic[] = [];
  const { cost = 1 } = rule;
  if (rule.limits?.some(({ requests, burst }) => requests && cost > (burst ?? requests))) {
    found.push(warning('CostTooHigh', [...path, 'cost'], 'is more than a limit allows at once, so every request is refused'));
  }
  if (rule.headerSuffix !== undefined && !spec.headerStyles.includes('ZuulVerbose')) {
    found.push(warning('Unused', [...path, 'headerSuffix'], 'has no effect unless headerStyles has ZuulVerbose'));
  }
  return found;
}

export function routeWarnings(spec: RouteSpec): Diagnostic[] {
  const found = matchWarnings(spec.matches, spec.unless, ['spec']);
  const answering = spec.filters?.findIndex((filter) => filter.respond ?? filter.redirect) ?? -1;
  if (answering >= 0 && spec.backends?.length) {
    found.push(warning('Unused', ['spec', 'backends'], `are never called: filter ${answering} answers every request`));
  }
  return found;
}
