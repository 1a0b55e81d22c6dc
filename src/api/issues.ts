import type * as z from 'zod';

export type FieldPath = readonly (string | number)[];

export interface Issue {
  readonly path: FieldPath;
  readonly message: string;
}

/** `spec.rules[0].name` */
export function formatPath(path: FieldPath): string {
  const steps = path.map((step) => {
    if (typeof step === 'number') return `[${step}]`;
    return /^[\w-]+$/.test(step) ? `.${step}` : `[${JSON.stringify(step)}]`;
  });
  return steps.join('').replace(/^\./, '');
}

export function formatIssue({ path, message }: Issue): string {
  return path.length === 0 ? message : `${formatPath(path)}: ${message}`;
}

const TYPE_NAMES: Readonly<Record<string, string>> = {
  string: 'text',
  number: 'a number',
  int: 'a whole number',
  boolean: 'true or false',
  array: 'a list',
  object: 'a map',
  record: 'a map',
};

function wrongType(expected: string, input: unknown): string {
  if (input === undefined) return 'is required';
  const wanted = `must be ${TYPE_NAMES[expected] ?? expected}`;
  if (typeof input === 'string') {
    const quoted =
      (expected === 'number' && /^-?\d+(\.\d+)?$/.test(input)) ||
      (expected === 'boolean' && /^(true|false)$/.test(input));
    // Text in the wrong place may be a secret, so only harmless text is repeated.
    return quoted ? `${wanted}, not the text "${input}": remove the quotes` : `${wanted}, not text`;
  }
  if (typeof input === 'number' || typeof input === 'boolean') {
    return expected === 'string'
      ? `${wanted}, not ${TYPE_NAMES[typeof input]}: put it in quotes`
      : `${wanted}, not ${input}`;
  }
  if (input === null) return `${wanted}, but is empty`;
  if (Array.isArray(input)) return `${wanted}, not a list`;
  if (expected !== 'string') return `${wanted}, not a map`;
  return `${wanted}, not a map: text that starts with "{" or holds ": " needs quotes`;
}

function bound(word: 'most' | 'least', origin: string, limit: number | bigint): string {
  const amount = limit.toLocaleString('en-US');
  if (origin !== 'string' && origin !== 'array') return `must be at ${word} ${amount}`;
  if (word === 'least' && limit === 1) return 'must not be empty';
  return `must have at ${word} ${amount} ${origin === 'string' ? 'characters' : 'items'}`;
}

function describe(issue: z.core.$ZodRawIssue): string | undefined {
  switch (issue.code) {
    case 'invalid_type':
      return wrongType(issue.expected, issue.input);
    case 'invalid_value':
      return issue.input === undefined ? 'is required' : `must be ${issue.values.map(String).join(' or ')}`;
    case 'too_big':
      return bound('most', issue.origin, issue.maximum);
    case 'too_small':
      return bound('least', issue.origin, issue.minimum);
    case 'unrecognized_keys': {
      const fields = Object.keys((issue.inst as Partial<z.ZodObject> | undefined)?.shape ?? {});
      return `unknown field; the fields here are ${fields.join(', ')}`;
    }
    default:
      return undefined;
  }
}

export type Checked<T> = { readonly value: T; readonly issues?: undefined } | { readonly issues: readonly Issue[] };

const MOST_ISSUES = 100;

/** Parses `input`, or says what is wrong with each field. */
export function check<T>(schema: z.ZodType<T>, input: unknown): Checked<T> {
  const result = schema.safeParse(input, { error: describe });
  if (result.success) return { value: result.data };
  const issues = result.error.issues.flatMap((issue): Issue[] => {
    const path = issue.path.map((step) => (typeof step === 'number' ? step : String(step)));
    if (issue.code !== 'unrecognized_keys') return [{ path, message: issue.message }];
    return issue.keys.map((key) => ({ path: [...path, key], message: issue.message }));
  });
  // A misspelt field is usually the cause of the rest.
  const isUnknown = (issue: Issue): number => Number(issue.message.startsWith('unknown field'));
  const others = issues.sort((a, b) => isUnknown(b) - isUnknown(a)).splice(MOST_ISSUES);
  if (others.length > 0)
    issues.push({ path: [], message: `and ${others.length.toLocaleString('en-US')} more, not shown` });
  return { issues };
}
