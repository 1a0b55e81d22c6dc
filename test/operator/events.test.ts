import { afterEach, expect, jest, test } from '@jest/globals';
import fc from 'fast-check';
import { ExceededEvents } from '../../src/operator/events/exceeded.js';
import { Tally } from '../../src/operator/events/tally.js';
import { fitText } from '../../src/operator/text.js';

afterEach(() => void jest.useRealTimers());

test('a rule gets its first Event within 2 s, then one each 30 s with nothing left uncounted', () => {
  jest.useFakeTimers({ now: 0 });
  const written: { atMs: number; note: string }[] = [];
  const events = new ExceededEvents(({ note }) => written.push({ atMs: Date.now(), note }));
  const report = (rule: string) =>
    events.add({ namespace: 'a', name: 'p', uid: '1' }, { policy: 'a/p', rule, shadow: false, count: 1, clients: [] });

  for (let second = 0; second < 45; second++) {
    report('busy');
    if (second === 10) report('other');
    jest.advanceTimersByTime(1000);
  }
  jest.advanceTimersByTime(155_000);
  expect(jest.getTimerCount()).toBe(0);
  report('busy');
  jest.advanceTimersByTime(1000);

  expect(written).toEqual([
    { atMs: 300, note: 'Rule "busy" limited 1 request.' },
    { atMs: 10_300, note: 'Rule "other" limited 1 request.' },
    { atMs: 30_300, note: 'Rule "busy" limited 30 requests.' },
    { atMs: 60_300, note: 'Rule "busy" limited 14 requests.' },
    { atMs: 200_300, note: 'Rule "busy" limited 1 request.' },
  ]);
});

test('the worst client is still named after thousands of others, in a note that fits an Event', () => {
  const tally = new Tally();
  tally.add({ count: 9, clients: [{ client: 'worst', count: 9 }] });
  for (let index = 0; index < 5000; index++)
    tally.add({ count: 1, clients: [{ client: `${index}${'é'.repeat(500)}`, count: 1 }] });
  const note = tally.describe('r'.repeat(63), false);
  expect(note).toContain('5009 requests. Top clients: worst (9), ');
  expect(Buffer.byteLength(note)).toBeLessThanOrEqual(1024);
});

test('text is cut at a whole character, and holds no control characters', () => {
  expect(fitText('a\n\x1b[31mb', 100)).toBe('a??[31mb');
  fc.assert(
    fc.property(fc.string({ unit: 'binary' }), fc.integer({ min: 3, max: 30 }), (text, maxBytes) => {
      const fitted = fitText(text, maxBytes);
      expect(Buffer.byteLength(fitted)).toBeLessThanOrEqual(maxBytes);
      expect(fitted).not.toMatch(/[\p{Cc}\p{Cs}]/u);
    }),
    { seed: 1 },
  );
});
