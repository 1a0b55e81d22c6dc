import type { IncomingMessage } from 'node:http';
import { Readable } from 'node:stream';
import { MAX_KEPT_BODY_BYTES } from './bounds.js';
import { noteRelayed } from './garbage.js';

/**
 * A request's body, which each attempt can read from the start while it is small enough to keep.
 * undici never gets the client's own stream: it would destroy it on a failure, and the error could not be answered.
 */
export class RequestBody {
  /** Whether to keep what is read, for a retry or a mirror. */
  keep = false;
  /** All that was read so far; undefined once some of it is gone. */
  private kept: Buffer[] | undefined = [];
  private size = 0;
  private started = false;
  private ended = false;
  private reader: Readable | undefined;
  private waiting: ((whole: Buffer | undefined) => void)[] | undefined;

  constructor(
    private readonly source: IncomingMessage,
    /** Called before the first read. */
    private readonly onStart: () => void,
  ) {}

  get replayable(): boolean {
    return this.kept !== undefined;
  }

  /** More is wanted, and the client has not sent it. */
  get awaitsClient(): boolean {
    return this.started && this.reader !== undefined && !this.source.complete && !this.source.isPaused();
  }

  /** The body for one attempt. Nothing is taken from the client until the attempt has a connection and reads. */
  open(): Buffer | Readable {
    if (!this.started && this.source.complete) {
      this.started = true;
      // From Node 26 on, `read` gives one chunk at a time.
      for (let chunk: unknown; (chunk = this.source.read()) !== null;) this.kept?.push(chunk as Buffer);
      this.end();
    }
    if (this.ended) return this.whole() as Buffer;

    const reader = new Readable({ read: () => this.flow(reader) });
    // The attempt hears of failures from undici.
    reader.on('error', () => undefined);
    for (const chunk of this.kept ?? []) reader.push(chunk);
    return (this.reader = reader);
  }

  /** Holds the rest back until the next attempt, so that `replayable` stays true. */
  detach(): void {
    this.reader = undefined;
    this.source.pause();
  }

  /** Calls back once with the whole body, or with undefined if it is too large or never arrives. */
  whenWhole(callback: (whole: Buffer | undefined) => void): void {
    this.keep = true;
    if (this.ended || !this.kept) callback(this.whole());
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
    this.size += chunk.length;
    if (this.keep && this.size <= MAX_KEPT_BODY_BYTES) this.kept?.push(chunk);
    else this.forget();
    if (this.reader && (this.reader.destroyed || !this.reader.push(chunk))) this.source.pause();
  }

  private end(): void {
    this.ended = true;
    this.reader?.push(null);
    this.notify();
  }

  private forget(): void {
    this.kept = undefined;
    this.notify();
  }

  private notify(): void {
    if (this.waiting) for (const callback of this.waiting.splice(0)) callback(this.whole());
  }

  private whole(): Buffer | undefined {
    return this.kept && (this.kept.length === 1 ? this.kept[0] : Buffer.concat(this.kept));
  }
}
