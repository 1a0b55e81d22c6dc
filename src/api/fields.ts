import * as z from 'zod';
import { isAddressOrCidr } from './cidr.js';
import { durationMs, parseDuration } from './duration.js';

export const MAX_AMOUNT = 1e12;
export const MAX_LIST = 10_000;
export const MAX_ITEMS = 256;
export const MAX_PATTERN = 4096;

export const TOKEN = "[!#$%&'*+.^_`|~0-9A-Za-z-]+";

/** Adds a CEL rule to the generated CRD, so that the API server refuses what a refinement refuses. */
export function cel(rule: string, message: string): { 'x-kubernetes-validations': object[] } {
  return { 'x-kubernetes-validations': [{ rule, message }] };
}

export function celCount(fields: readonly string[]): string {
  return fields.map((field) => `(has(self.${field}) ? 1 : 0)`).join(' + ');
}

export function present<T extends object>(value: T, fields: readonly (keyof T & string)[]): string[] {
  return fields.filter((field) => value[field] !== undefined);
}

export function refuse(context: z.RefinementCtx, path: (string | number)[], message: string): void {
  context.addIssue({ code: 'custom', path, message });
}

export function atMostOne<T extends object>(
  value: T,
  fields: readonly (keyof T & string)[],
  context: z.RefinementCtx,
): void {
  const [first, second] = present(value, fields);
  if (second !== undefined)
    refuse(context, [second], `cannot be used with ${first}: give at most one of ${fields.join(', ')}`);
}

export function exactlyOne<T extends object>(
  value: T,
  fields: readonly (keyof T & string)[],
  context: z.RefinementCtx,
): void {
  if (present(value, fields).length === 0) refuse(context, [], `needs one of ${fields.join(', ')}`);
  atMostOne(value, fields, context);
}

export function duration(min: string, max: string): z.ZodString {
  const [minMs, maxMs] = [durationMs(min), durationMs(max)];
  const needsUnit = ({ input }: { input?: unknown }): string | undefined =>
    typeof input === 'number' ? `needs a unit, as in ${input}s or ${input}ms` : undefined;
  return z
    .string({ error: needsUnit })
    .max(64)
    .superRefine((text, context) => {
      const ms = text.length > 64 ? undefined : parseDuration(text);
      if (ms === undefined) refuse(context, [], `${JSON.stringify(text)} is not a duration such as 500ms, 1h30m or 7d`);
      else if (ms < minMs || ms > maxMs) refuse(context, [], `must be from ${min} to ${max}`);
    });
}

export const cidr = z
  .string()
  .max(64)
  .refine(isAddressOrCidr, { error: (issue) => `${JSON.stringify(issue.input)} is not an IP address or CIDR` });

export const dnsLabel = z
  .string()
  .max(63)
  .regex(
    /^[a-z0-9]([-a-z0-9]*[a-z0-9])?$/,
    'must be lower-case letters, digits and "-", with a letter or digit at each end',
  );

export const objectName = z
  .string()
  .max(253)
  .regex(
    /^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$/,
    'must be lower-case letters, digits, "-" and ".", with a letter or digit at each end',
  );

export const itemName = z
  .string()
  .max(63)
  .regex(/^[A-Za-z0-9][A-Za-z0-9_.-]*$/, 'must be letters, digits, "-", "_" and ".", starting with a letter or digit');

export const headerName = z
  .string()
  .max(256)
  .regex(new RegExp(`^${TOKEN}$`), 'is not a valid header name');

export const headerValue = z
  .string()
  .max(8192)
  .refine((text) => !/[^\t\x20-\x7e\x80-\uffff]/.test(text), 'must not contain line breaks or control characters');

/** Headers that frame a message or describe one connection; the proxy writes them itself. */
export const FRAMING_HEADERS: ReadonlySet<string> = new Set([
  'connection',
  'content-length',
  'keep-alive',
  'transfer-encoding',
  'upgrade',
]);

export const headerMap = z.record(z.string(), headerValue).superRefine((headers, context) => {
  for (const name of Object.keys(headers)) {
    if (!headerName.safeParse(name).success) refuse(context, [name], 'is not a valid header name');
    else if (FRAMING_HEADERS.has(name.toLowerCase()))
      refuse(context, [name], 'is written by the proxy and cannot be set');
  }
});

export const method = z
  .string()
  .max(32)
  .regex(/^[A-Z][A-Z_-]*$/, 'must be an upper-case method such as GET');

export const replyStatus = z.int().min(200).max(599);
export const replyBody = z.string().max(262_144);

/** `"401"` or `"5xx"`; YAML reads an unquoted 401 as a number, so that is taken too. */
export const statusPattern = z
  .preprocess(
    (value) => (typeof value === 'number' ? String(value) : value),
    z.string().regex(/^[1-5]([0-9][0-9]|xx)$/, 'must be a status such as "401" or a class such as "5xx"'),
  )
  .meta({ 'x-kubernetes-int-or-string': true });

export const httpUrl = z
  .string()
  .max(MAX_PATTERN)
  .superRefine((text, context) => {
    const url = /^https?:\/\/\S+$/i.test(text) && URL.canParse(text) ? new URL(text) : undefined;
    if (!url) refuse(context, [], 'must be an http:// or https:// URL');
    else if (url.username || url.password) refuse(context, [], 'must not contain a user name or password');
    else if (url.hash) refuse(context, [], 'must not contain a #fragment');
  });

export const urlPath = z
  .string()
  .max(MAX_PATTERN)
  .regex(/^\/[^\s?#]*$/, 'must start with "/" and contain no space, "?" or "#"');

export const labelSelector = z.strictObject({
  matchLabels: z.record(z.string(), z.string().max(63)).optional().describe('Labels that must all have these values.'),
  matchExpressions: z
    .array(
      z
        .strictObject({
          key: z.string().min(1).max(317).describe('The label.'),
          operator: z.enum(['In', 'NotIn', 'Exists', 'DoesNotExist']).describe('How the label relates to `values`.'),
          values: z.array(z.string().max(63)).max(MAX_LIST).optional().describe('For `In` and `NotIn`.'),
        })
        .superRefine(({ operator, values = [] }, context) => {
          const needsValues = operator === 'In' || operator === 'NotIn';
          if (needsValues !== values.length > 0) {
            refuse(context, ['values'], `${operator} ${needsValues ? 'needs at least one value' : 'takes no values'}`);
          }
        }),
    )
    .max(MAX_ITEMS)
    .optional()
    .describe('Requirements that must all hold.'),
});
export type LabelSelector = z.output<typeof labelSelector>;
