import { ServerResponse } from 'node:http';
import { TOKEN } from '../api/fields.js';
import type { ProxiedRequest } from './proxied-request.js';

/** A larger body is cheaper to write from its buffer than to copy into a string. */
const MAX_AT_ONCE_BYTES = 8 * 1024;
const MAX_AT_ONCE_HEADERS = 100;

export interface Head {
  readonly status: number;
  readonly statusText: string;
  readonly headers: string[];
  /** What `Content-Length` says of this very body; undefined if there is no such header, or no body. */
  readonly bodyBytes: number | undefined;
}

const TEXT = String.raw`[\t\x20-\x7e\x80-\xff]*`;
const headPatterns: RegExp[] = [];

/** Node's check of each name and value, in one pass. A line end inside one of them would add to the count of lines. */
function isWellFormed(head: string, headerCount: number): boolean {
  return (headPatterns[headerCount] ??= new RegExp(`^${TEXT}\r\n(?:${TOKEN}: ${TEXT}\r\n){${headerCount}}$`)).test(
    head,
  );
}

let dateLine = { second: 0, text: '' };

function currentDateLine(): string {
  const second = Math.floor(Date.now() / 1000);
  if (second !== dateLine.second) dateLine = { second, text: `Date: ${new Date(second * 1000).toUTCString()}\r\n` };
  return dateLine.text;
}

/** What Node would write for a connection that stays open; undefined if it would refuse. */
function serialise({ status, statusText, headers }: Head): string | undefined {
  let text = `HTTP/1.1 ${status} ${statusText}\r\n`;
  let hasDate = false;
  for (let at = 0; at < headers.length; at += 2) {
    const name = headers[at] as string;
    hasDate ||= name.length === 4 && name.toLowerCase() === 'date';
    text += `${name}: ${headers[at + 1]}\r\n`;
  }
  if (!isWellFormed(text, headers.length / 2)) return undefined;
  return `${text}${hasDate ? '' : currentDateLine()}Connection: keep-alive\r\n\r\n`;
}

/**
 * Node's response, with a short cut: a small one that is whole before any of it is sent goes to the socket as one
 * string, which saves a fifth of a request's cost. Every other goes through `writeHead`, `write` and `end`.
 */
export class ProxiedResponse extends ServerResponse<ProxiedRequest> {
  private held: Head | undefined = undefined;
  private wasSentAtOnce = false;

  /** All of it has been handed to the operating system. */
  get isSent(): boolean {
    return this.wasSentAtOnce || this.writableFinished;
  }

  /** As with `writeHead`, nothing leaves before the body begins. */
  begin(head: Head): void {
    const { bodyBytes = Infinity, headers } = head;
    this.held = head;
    const isSmall = bodyBytes <= MAX_AT_ONCE_BYTES && headers.length <= 2 * MAX_AT_ONCE_HEADERS;
    if (!isSmall || !this.shouldKeepAlive || this.req.httpVersion !== '1.1') this.releaseHead();
  }

  sendPart(chunk: Uint8Array): boolean {
    this.releaseHead();
    return this.write(chunk);
  }

  sendRest(rest?: Buffer): void {
    const { held, socket } = this;
    const head = held && held.bodyBytes === (rest?.length ?? 0) ? serialise(held) : undefined;
    if (head === undefined || !socket?.writable) {
      this.releaseHead();
      return void this.end(rest);
    }
    this.held = undefined;
    this.finished = true;
    socket.write(rest ? head + rest.toString('latin1') : head, 'latin1', (error) => {
      if (error) return;
      this.wasSentAtOnce = true;
      // On this, Node's server frees the connection for the next response, and emits `close`.
      this.emit('finish');
    });
  }

  private releaseHead(): void {
    const { held } = this;
    this.held = undefined;
    if (held) this.writeHead(held.status, held.statusText, held.headers);
  }
}
