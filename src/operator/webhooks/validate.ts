import { isDeepStrictEqual } from 'node:util';
import { formatIssue, type Issue } from '../../api/issues.js';
import { isMap, parseResource } from '../../api/parse.js';
import { policyWarnings, routeWarnings } from '../../compile/warnings.js';
import type { AdmissionRequest, Verdict } from './review.js';

const MAX_SHOWN = 10;

function describe(issues: readonly Issue[]): string[] {
  const rest = issues.length - MAX_SHOWN;
  return [...issues.slice(0, MAX_SHOWN).map(formatIssue), ...(rest > 0 ? [`and ${rest} more`] : [])];
}

/** Judges a Route or RateLimitPolicy by itself. What depends on other resources goes in its status. */
export function validate({ object, oldObject }: AdmissionRequest): Verdict {
  if (!isMap(object)) return {};
  // One stored under older rules must still take a label or lose a finalizer.
  if (isMap(oldObject) && isDeepStrictEqual(object.spec, oldObject.spec)) return {};
  const result = parseResource(object);
  if (result.issues) return { refusal: describe(result.issues).join('; ') };
  const { kind, spec } = result.value;
  return { warnings: describe(kind === 'Route' ? routeWarnings(spec) : policyWarnings(spec)) };
}
