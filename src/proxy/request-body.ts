import type { IncomingMessage } from 'node:http';
import { Readable } from 'node:stream';
import { UNCOUNTED_BODY_BYTES } from './bounds.js';
import { noteRelayed } from './garbage.js';
import { KeptBody, type BodyBudget } from './kept-body.js';

/**
 * A request's body, which each attempt can read from the start while it is small enough to keep.
 * undici never gets the client's own stream: it would destroy it on a failure, and the error could not be answered.
 */
export class RequestBody {
  /** Whether to keep what is read, for a retry or a mirror. */
  keep = false;
  /** All that was read so far; undefined once some of it is gone. */
  private kept: KeptBody | undefined;
  private hasAttemptsLeft = true;
  /** A retry has been decided on, and has yet to open the body. */
  private isPromised = false;
  private started = false;
  private ended = false;
  private reader: Readable | undefined;
  private waiting: ((whole: Buffer | undefined) => void)[] | undefined;

  constructor(
    private readonly source: IncomingMessage,
    budget: BodyBudget,
    /** Called before the first read. */
    private readonly onStart: () => void,
  ) {
    this.kept = new KeptBody(budget, () => (this.isPromised ? undefined : this.forget()));
  }

  get replayable(): boolean {
    return this.kept !== undefined;
  }

  /** More is wanted, and the client has not sent it. */
  get awaitsClient(): boolean {
    return this.started && this.reader !== undefined && !this.source.complete && !this.source.isPaused();
  }

  /** The body for one attempt. Nothing is taken from the client until the attempt has a connection and reads. */
  open(): Buffer | Readable {
    this.isPromised = false;
    if (!this.started && this.source.complete) {
      this.started = true;
      // From Node 26 on, `read` gives one chunk at a time.
      const chunks: Buffer[] = [];
      for (let chunk: unknown; (chunk = this.source.read()) !== null;) chunks.push(chunk as Buffer);
      const whole = chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks);
      this.kept?.adopt(whole);
      this.end();
      return whole;
    }
    const earlier = this.kept?.bytes;
    // undici holds on to a buffer for as long as the response lasts.
    if (this.ended && earlier && earlier.length <= UNCOUNTED_BODY_BYTES) return earlier;

    const reader = new Readable({ read: () => this.flow(reader) });
    // The attempt hears of failures from undici.
    reader.on('error', () => undefined);
    if (earlier?.length) reader.push(earlier);
    if (this.ended) reader.push(null);
    return (this.reader = reader);
  }

  /** Holds the rest back until the next attempt, so that `replayable` stays true. */
  detach(): void {
    this.isPromised = true;
    this.reader = undefined;
    this.source.pause();
  }

  /** A response has been accepted. It may stream for hours, so from here the body is kept only until a mirror has it. */
  endAttempts(): void {
    this.hasAttemptsLeft = false;
    if (!this.waiting?.length) this.forget();
  }

  /** Calls back once with the whole body, or with undefined if it cannot be kept or never arrives. */
  whenWhole(callback: (whole: Buffer | undefined) => void): void {
    this.keep = true;
    if (this.ended || !this.kept) callback(this.kept?.trimmed());
    else (this.waiting ??= []).push(callback);
  }

  /** Reads and drops the rest, so that the connection can go on. */
  discard(): void {
    this.reader = undefined;
    this.forget();
    this.source.resume();
  }

  private flow(reader: Readable): void {
    if (reader !== this.reader) return;
    if (!this.started) {
      this.started = true;
      this.onStart();
      this.source.on('data', (chunk: Buffer) => this.take(chunk)).on('end', () => this.end());
    }
    this.source.resume();
  }

  private take(chunk: Buffer): void {
    noteRelayed(chunk.length);
    if (!this.keep || !this.kept?.add(chunk)) this.forget();
    if (this.reader && (this.reader.destroyed || !this.reader.push(chunk))) this.source.pause();
  }

  private end(): void {
    this.ended = true;
    this.reader?.push(null);
    this.notify();
    if (!this.hasAttemptsLeft) this.forget();
  }

  private forget(): void {
    this.kept?.release();
    this.kept = undefined;
    this.notify();
  }

  private notify(): void {
    if (this.waiting) for (const callback of this.waiting.splice(0)) callback(this.kept?.trimmed());
  }
}
