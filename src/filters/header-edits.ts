import type { FilterConfig } from '../api/filters.js';
import { claimText, findClaim } from '../table/request.js';
import type { RequestContext } from './context.js';
import type { HeaderList } from './plugin.js';

export type HeaderEdits = FilterConfig<'requestHeaders'>;

/** Undefined when a claim is missing. */
type Template = (context: RequestContext) => string | undefined;

const VARIABLE = /\{(requestId|clientIP|user|elapsedMs|claim:[^{}]+)\}/;
const IDENTITY_VARIABLE = /\{(user|claim:[^{}]+)\}/;
const CLAIM = 'claim:';

/** A receiver trims a header, which would turn the user " admin" into "admin". */
function untrimmable(text: string | undefined): string | undefined {
  return text?.trim() === text ? text : text?.replace(/^[ \t]|[ \t]$/g, encodeURIComponent);
}

function claimOf(context: RequestContext, name: string): string | undefined {
  const claim = findClaim(context.identity?.claims, name);
  return Array.isArray(claim) ? claim.map(claimText).join(',') : claimText(claim);
}

function variable(name: string): Template {
  if (name === 'requestId') return (context) => context.requestId;
  if (name === 'clientIP') return (context) => context.facts.client.text;
  if (name === 'elapsedMs') return (context) => String(Math.round(context.elapsedMs()));
  if (name === 'user') return (context) => untrimmable(context.facts.user);
  return (context) => untrimmable(claimOf(context, name.slice(CLAIM.length)));
}

function compileTemplate(text: string): Template {
  // Text and variables alternate.
  const pieces = text.split(VARIABLE).map((piece, index): Template => (index % 2 ? variable(piece) : () => piece));
  return (context) => {
    let filled = '';
    for (const piece of pieces) {
      const value = piece(context);
      if (value === undefined) return undefined;
      filled += value;
    }
    return filled;
  };
}

export function identityHeadersOf({ set = {}, add = {} }: HeaderEdits): string[] {
  return [...Object.entries(set), ...Object.entries(add)]
    .filter(([, value]) => IDENTITY_VARIABLE.test(value))
    .map(([name]) => name);
}

function compile(headers: Readonly<Record<string, string>> = {}): [string, Template][] {
  return Object.entries(headers).map(([name, value]) => [name, compileTemplate(value)]);
}

export function headerEditor(edits: HeaderEdits): (context: RequestContext, headers: HeaderList) => void {
  const removed = [...(edits.remove ?? []), ...Object.keys(edits.set ?? {})];
  let written: [string, Template][] | undefined;
  return (context, headers) => {
    for (const name of removed) headers.remove(name);
    // Compiled on first use, so that a large table swaps in quickly.
    for (const [name, template] of (written ??= [...compile(edits.set), ...compile(edits.add)])) {
      const value = template(context);
      if (value !== undefined) headers.add(name, value);
    }
  };
}
