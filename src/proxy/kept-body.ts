import { MAX_KEPT_BODY_BYTES, UNCOUNTED_BODY_BYTES } from './bounds.js';

const EMPTY = Buffer.alloc(0);

const counted = (bytes: number): number => Math.max(0, bytes - UNCOUNTED_BODY_BYTES);

/** The memory that all of a proxy's kept bodies share. A limit for each alone would grow with their number. */
export class BodyBudget {
  /** The oldest first. They make room, since most attempts that fail do so at once. */
  private readonly bytesOf = new Map<KeptBody, number>();

  constructor(private freeBytes: number) {}

  /** False if there is no room, even at the cost of older bodies. */
  grow(body: KeptBody, toBytes: number): boolean {
    const moreBytes = counted(toBytes) - (this.bytesOf.get(body) ?? 0);
    if (moreBytes === 0) return true;
    for (const older of this.bytesOf.keys()) {
      if (moreBytes <= this.freeBytes || older === body) break;
      older.onCrowdedOut();
    }
    if (moreBytes > this.freeBytes) return false;
    this.freeBytes -= moreBytes;
    this.bytesOf.set(body, counted(toBytes));
    return true;
  }

  release(body: KeptBody): void {
    this.freeBytes += this.bytesOf.get(body) ?? 0;
    this.bytesOf.delete(body);
  }
}

/** The start of a body, in one buffer. A list of its chunks would cost some 200 bytes for each, however small. */
export class KeptBody {
  private buffer: Buffer = EMPTY;
  private size = 0;

  constructor(
    private readonly budget: BodyBudget,
    /** Asks the owner to release it, if it can. */
    readonly onCrowdedOut: () => void,
  ) {}

  /** Later chunks leave these bytes as they are. */
  get bytes(): Buffer {
    return this.size === this.buffer.length ? this.buffer : this.buffer.subarray(0, this.size);
  }

  /** For a mirror, which counts a body by its length, and so must get none of the spare room. */
  trimmed(): Buffer {
    if (this.size < this.buffer.length) this.buffer = Buffer.from(this.bytes);
    return this.buffer;
  }

  /** For a body that has all arrived unread. It is no more than a connection holds anyway, and is not counted. */
  adopt(whole: Buffer): void {
    this.buffer = whole;
    this.size = whole.length;
  }

  /** False if the body has become too large, or there is no room for it. */
  add(chunk: Buffer): boolean {
    const size = this.size + chunk.length;
    if (size > this.buffer.length && !this.makeRoom(size)) return false;
    this.buffer.set(chunk, this.size);
    this.size = size;
    return true;
  }

  release(): void {
    this.budget.release(this);
  }

  private makeRoom(size: number): boolean {
    const room = 2 ** Math.ceil(Math.log2(size));
    if (size > MAX_KEPT_BODY_BYTES || !this.budget.grow(this, room)) return false;
    const { bytes } = this;
    this.buffer = Buffer.allocUnsafe(room);
    this.buffer.set(bytes);
    return true;
  }
}
