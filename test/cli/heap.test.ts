import { expect, test } from '@jest/globals';
import { youngGrowthFrom } from '../../src/cli/heap.js';

const MB = 1 << 20;

function settledMb(startMb: number): number {
  const factor = youngGrowthFrom(startMb * MB);
  return factor === 1 ? startMb : settledMb(startMb * factor);
}

// V8 keeps a little of each page for itself, so it reports a half as slightly smaller than it is.
test.each([0.5, 1, 2, 4])('a half of the young generation grows from %d MB to 12', (startMb) => {
  expect(settledMb(startMb)).toBe(12);
  expect(settledMb(startMb * 0.98)).toBeCloseTo(12 * 0.98);
});

test('from any smaller size it settles between 8 and 16 MB', () => {
  for (let startMb = 0.25; startMb <= 16; startMb += 0.25) {
    expect(settledMb(startMb)).toBeGreaterThan(8);
    expect(settledMb(startMb)).toBeLessThanOrEqual(16);
  }
});

test.each([16, 32, 64])('one that is already %d MB grows no further', (startMb) => {
  expect(youngGrowthFrom(startMb * MB)).toBe(1);
});
