import { expect, test } from '@jest/globals';
import { decodeState, encodeState } from '../../src/limiter/algorithms/state.js';
import { START_MS, startLimiter } from './harness.js';

// Proxies of different releases share one store. To change a value here, raise the version in KEY_PREFIX.

const HOUR_MS = 3_600_000;

test('keys and states are those of format 1', async () => {
  const { send, store } = startLimiter({
    rules: [
      {
        name: 'all',
        cost: 2,
        limits: [
          { requests: 9, window: '1h' },
          { requests: 9, window: '1h', algorithm: 'SlidingWindow' },
          { requests: 9, window: '1h', algorithm: 'TokenBucket' },
          { requests: 9, period: 'Day' },
          { requests: 9, period: 'Month' },
          { upstreamTime: '1s', window: '1h' },
          { concurrent: 9 },
        ],
      },
      {
        name: 'trial',
        mode: 'Shadow',
        counter: 'all',
        per: ['user', 'header:X-Key', 'clientIP', 'query:absent'],
        limits: [{ requests: 0, window: '1h', blockFor: '2h' }],
      },
    ],
  });
  await send({ user: 'zoë, b', ip: '2001:db8::1', headers: { 'x-key': 'secret' } });
  const stored: Record<string, number[]> = {};
  for await (const { states } of store.scan('')) Object.assign(stored, Object.fromEntries(states));
  const counter = 'sluice:1:default/p:all';
  expect(stored).toEqual({
    [`${counter}:rf3600000:47DEQpj8{-}`]: [START_MS, 0, START_MS + HOUR_MS, 2],
    [`${counter}:rs3600000:47DEQpj8{-}`]: [START_MS, 0, START_MS + HOUR_MS + HOUR_MS / 10, 2],
    [`${counter}:rb3600000:47DEQpj8{-}`]: [START_MS, 0, 2, 0],
    [`${counter}:rd:47DEQpj8{-}`]: [START_MS, 0, Date.UTC(2028, 1, 29), 2],
    [`${counter}:rm:47DEQpj8{-}`]: [START_MS, 0, Date.UTC(2028, 2, 1), 2],
    [`${counter}:uf3600000:47DEQpj8{-}`]: [START_MS, 0, START_MS + HOUR_MS, 0],
    [`${counter}:c:47DEQpj8{-}`]: [START_MS, 0, START_MS + 25_000, 1, expect.any(Number)],
    [`${counter}~shadow:rf3600000:HqC-ZJvb{2001:db8::/64,#301c49c03cea00217769,-,zo%C3%AB%2C%20b}`]: [
      START_MS,
      START_MS + 2 * HOUR_MS,
    ],
  });
});

test('a state is stored as little-endian doubles', () => {
  const hex = '000000000000f03f0000000000000040';
  expect([encodeState([1, 2]).toString('hex'), decodeState(Buffer.from(hex, 'hex'))]).toEqual([hex, [1, 2]]);
});
