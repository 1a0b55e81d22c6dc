import type { Socket } from 'node:net';

/**
 * Of a longer queue, a turn sends the older half. Clients that are answered together come back together, and the proxy
 * would have nothing to do while all of them wait for the store.
 */
const HALVE_ABOVE = 24;

const held: Socket[] = [];

function release(): void {
  const due = held.splice(0, held.length > HALVE_ABOVE ? held.length >> 1 : held.length);
  if (held.length > 0) setImmediate(release);
  for (const socket of due) socket.uncork();
}

/**
 * Keeps what is written to the socket until the end of this turn of the event loop, or under load of a later one. Writes
 * cost less in one run than amid the parsing, and wake their reader once. `end` sends what is held, and `destroy` loses it.
 */
export function holdWrites(socket: Socket): void {
  socket.cork();
  if (held.push(socket) === 1) setImmediate(release);
}
