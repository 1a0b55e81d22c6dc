import type { Readable, Writable } from 'node:stream';
import { errorMessage } from '../telemetry/logger.js';
import type { Heartbeat } from './messages.js';

const NEWLINE = 0x0a;
const HEARTBEAT = Buffer.from('\n');

export interface ChannelOptions {
  readonly input: Readable;
  readonly output: Writable;
  readonly maxLineBytes: number;
  readonly heartbeat: Heartbeat;
  /** If it throws, the channel closes with that reason. */
  readonly onLine: (line: string) => void;
  /** Called exactly once. */
  readonly onClose: (reason: string) => void;
}

/** Lines in both directions, with back-pressure. Empty lines are heartbeats. */
export class Channel {
  private partial: Buffer[] = [];
  private partialBytes = 0;
  private readonly queue: Buffer[] = [];
  private readonly beat: NodeJS.Timeout;
  private readonly silence: NodeJS.Timeout;
  private closed = false;

  constructor(private readonly options: ChannelOptions) {
    const { input, output, heartbeat } = options;
    this.beat = setInterval(() => {
      if (!this.congested) this.send([HEARTBEAT]);
    }, heartbeat.sendEveryMs);
    this.silence = setTimeout(() => this.close(`nothing was heard for ${heartbeat.silenceMs} ms`), heartbeat.silenceMs);
    input.on('data', (chunk: Buffer) => this.receive(chunk));
    output.on('drain', () => this.flush());
    for (const stream of [input, output]) {
      stream.on('error', (error) => this.close(errorMessage(error)));
      stream.on('close', () => this.close('the other end closed the stream'));
    }
  }

  get congested(): boolean {
    return this.output.writableNeedDrain;
  }

  /** Each buffer holds whole lines. One that waits is not copied, so many channels can share it. */
  send(buffers: readonly Buffer[]): void {
    if (this.closed) return;
    this.queue.push(...buffers);
    this.flush();
  }

  close(reason: string): void {
    if (this.closed) return;
    this.closed = true;
    clearInterval(this.beat);
    clearTimeout(this.silence);
    this.queue.length = 0;
    this.output.destroy();
    this.options.onClose(reason);
  }

  private get output(): Writable {
    return this.options.output;
  }

  private flush(): void {
    while (this.queue.length > 0 && !this.congested) this.output.write(this.queue.shift());
  }

  private receive(chunk: Buffer): void {
    try {
      for (let start = 0; start < chunk.length && !this.closed;) {
        const found = chunk.indexOf(NEWLINE, start);
        const end = found < 0 ? chunk.length : found;
        this.partial.push(chunk.subarray(start, end));
        this.partialBytes += end - start;
        if (this.partialBytes > this.options.maxLineBytes) {
          throw new Error(`a message is longer than ${this.options.maxLineBytes} bytes`);
        }
        if (found >= 0) this.finishLine();
        start = end + 1;
      }
    } catch (error) {
      this.close(errorMessage(error));
    }
    if (!this.closed) this.silence.refresh();
  }

  private finishLine(): void {
    const line = Buffer.concat(this.partial).toString();
    this.partial = [];
    this.partialBytes = 0;
    if (line) this.options.onLine(line);
  }
}
