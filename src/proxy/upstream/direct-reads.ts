import type { OnReadOpts, Socket } from 'node:net';
import { Readable } from 'node:stream';
import { FULL_READ_BYTES, readBuffer } from '../read-buffers.js';

/** Each read is copied out before the next, so every socket can use this one. */
const landing = Buffer.allocUnsafeSlow(FULL_READ_BYTES);

/**
 * Reads from the socket's queue, and lets more in only once that is nearly empty. Otherwise it grows without end under a
 * slow consumer: undici takes all of it, which restarts the reading, and then puts back what it could not pass on.
 */
function readQueued(socket: Socket, size: number | undefined): unknown {
  const { readableLength, readableHighWaterMark } = socket;
  const isLong = readableLength > readableHighWaterMark && !socket.destroyed;
  // With `onread`, the socket's own `read` restarts the reading however long the queue is.
  return Readable.prototype.read.call(socket, size ?? (isLong ? readableHighWaterMark : undefined));
}

/** For a socket that does not read directly, such as a TLS one. */
export function withBoundedQueue(socket: Socket): Socket {
  socket.read = (size): unknown => readQueued(socket, size);
  return socket;
}

/**
 * Opens a socket that offers each read to its `readable` listener at once. Left alone, Node allocates 64 KiB for every
 * read, queues it and tells the listener a tick later, which is a tenth of a small request's cost. What the listener
 * does not take goes through the stream's queue as usual, so order and back-pressure are kept.
 */
export function withDirectReads(open: (onread: OnReadOpts) => Socket): Socket {
  let offered: Buffer | null = null;
  const take = (): Buffer | null => {
    const chunk = offered;
    offered = null;
    return chunk;
  };

  const socket = open({
    buffer: landing,
    callback: (bytes) => {
      offered = readBuffer(bytes);
      landing.copy(offered, 0, 0, bytes);
      if (socket.readableLength === 0) socket.emit('readable');
      const left = take();
      return left === null || socket.push(left);
    },
  });

  // Node's own `read(0)` starts the reading, and reports its end.
  socket.read = (size): unknown =>
    size === undefined && socket.readableLength === 0 ? take() : readQueued(socket, size);
  return socket;
}
