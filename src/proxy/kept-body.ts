import { MAX_KEPT_BODY_BYTES } from './bounds.js';
import type { Budget } from './budget.js';

const EMPTY = Buffer.alloc(0);

/** The start of a body, in one buffer. A list of its chunks would cost some 200 bytes for each, however small. */
export class KeptBody {
  private size: number;
  private heldBytes = 0;

  /** `buffer` is what has been read already. It is no more than a connection holds anyway, and is not counted. */
  constructor(
    private readonly budget: Budget,
    private buffer: Buffer = EMPTY,
  ) {
    this.size = buffer.length;
  }

  /** Later chunks leave these bytes as they are. */
  get bytes(): Buffer {
    return this.buffer.subarray(0, this.size);
  }

  /** False if the body has become too large, or the budget is spent. */
  add(chunk: Buffer): boolean {
    const size = this.size + chunk.length;
    if (size > this.buffer.length && !this.makeRoom(size)) return false;
    this.buffer.set(chunk, this.size);
    this.size = size;
    return true;
  }

  release(): void {
    this.budget.resize(this.heldBytes, 0);
    this.heldBytes = 0;
  }

  private makeRoom(size: number): boolean {
    const room = 2 ** Math.ceil(Math.log2(size));
    if (size > MAX_KEPT_BODY_BYTES || !this.budget.resize(this.heldBytes, room)) return false;
    const { bytes } = this;
    this.heldBytes = room;
    this.buffer = Buffer.allocUnsafe(room);
    this.buffer.set(bytes);
    return true;
  }
}
