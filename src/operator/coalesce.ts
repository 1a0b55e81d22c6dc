export interface Pace {
  readonly signal: AbortSignal;
  readonly onError: (error: unknown) => void;
  /** The most of the process's time that the task may take, from 0 to 1. */
  readonly share: number;
}

const MAX_REST_MS = 1000;

/** Runs `task` once for any number of requests, at the earliest time that one of them named, unless it must rest. */
export function coalesce(task: () => void, { signal, onError, share }: Pace): (withinMs: number) => void {
  let timer: NodeJS.Timeout | undefined;
  let dueAtMs = Infinity;
  let restedAtMs = 0;
  signal.addEventListener('abort', () => clearTimeout(timer));

  function run(): void {
    dueAtMs = Infinity;
    const startMs = performance.now();
    try {
      task();
    } catch (error) {
      onError(error);
    }
    const endMs = performance.now();
    restedAtMs = endMs + Math.min((endMs - startMs) * (1 / share - 1), MAX_REST_MS);
  }

  return (withinMs) => {
    const nowMs = performance.now();
    const atMs = Math.max(nowMs + withinMs, restedAtMs);
    if (signal.aborted || atMs >= dueAtMs) return;
    dueAtMs = atMs;
    clearTimeout(timer);
    timer = setTimeout(run, atMs - nowMs);
  };
}

export function repeat(task: () => void, everyMs: number, signal: AbortSignal): void {
  if (signal.aborted) return;
  const timer = setInterval(task, everyMs);
  signal.addEventListener('abort', () => clearInterval(timer));
}
