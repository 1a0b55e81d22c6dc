import { afterEach, beforeEach, expect, jest, test } from '@jest/globals';
import { coalesce } from '../../src/operator/coalesce.js';
import { WorkQueue } from '../../src/operator/work-queue.js';

beforeEach(() => void jest.useFakeTimers({ now: 0, doNotFake: ['queueMicrotask'] }));
afterEach(() => void jest.useRealTimers());

function slowQueue(concurrency: number, fails: (key: string) => boolean = () => false) {
  const started: string[] = [];
  const stop = new AbortController();
  async function work(key: string) {
    started.push(`${key}@${Date.now()}`);
    await new Promise((resolve) => setTimeout(resolve, 10));
    if (fails(key)) throw new Error('no');
  }
  return { started, stop, queue: new WorkQueue({ work, concurrency, onError: () => undefined, signal: stop.signal }) };
}

test('a queue merges requests, bounds its concurrency and serves urgent keys first', async () => {
  const { queue, started } = slowQueue(2);
  for (const key of ['a', 'b', 'c', 'c', 'd']) queue.add(key);
  queue.add('d', { urgent: true });
  await jest.advanceTimersByTimeAsync(100);
  expect(started).toEqual(['d@0', 'a@0', 'b@10', 'c@10']);
  expect(queue.length).toBe(0);
});

test('a key that changes while it is worked on is worked on again, afterwards', async () => {
  const { queue, started } = slowQueue(2);
  queue.add('a');
  await jest.advanceTimersByTimeAsync(5);
  queue.add('a');
  await jest.advanceTimersByTimeAsync(100);
  expect(started).toEqual(['a@0', 'a@10']);
});

test('a failing key backs off, holds up no other, and stops with the queue', async () => {
  const { queue, started, stop } = slowQueue(1, (key) => key === 'bad');
  for (const key of ['bad', 'good']) queue.add(key);
  await jest.advanceTimersByTimeAsync(50);
  queue.add('bad');
  await jest.advanceTimersByTimeAsync(400);
  stop.abort();
  await jest.advanceTimersByTimeAsync(60_000);
  expect(started).toEqual(['bad@0', 'good@10', 'bad@110', 'bad@320']);
});

test('a coalesced task runs at the earliest time asked for, and survives its own failure', () => {
  const runs: number[] = [];
  const errors: unknown[] = [];
  const task = () => {
    if (runs.push(Date.now()) === 1) throw new Error('once');
  };
  const request = coalesce(task, {
    signal: new AbortController().signal,
    onError: (error) => errors.push(error),
    share: 1,
  });
  for (const withinMs of [500, 100, 300]) request(withinMs);
  jest.advanceTimersByTime(1000);
  request(0);
  jest.advanceTimersByTime(1000);
  expect([runs, errors.length]).toEqual([[100, 1000], 1]);
});
