/** What each holder may have for nothing, so that a crowd of large ones takes nothing away from the usual kind. */
const UNCOUNTED_BYTES = 64 * 1024;

const counted = (bytes: number): number => Math.max(0, bytes - UNCOUNTED_BYTES);

/** Memory that all of a proxy's clients share for one purpose. A limit for each alone would grow with their number. */
export class Budget {
  constructor(private freeBytes: number) {}

  /** Changes what one holder has, unless there is no room for that. */
  resize(fromBytes: number, toBytes: number): boolean {
    const moreBytes = counted(toBytes) - counted(fromBytes);
    if (moreBytes > this.freeBytes) return false;
    this.freeBytes -= moreBytes;
    return true;
  }
}
