import { TOKEN } from '../api/fields.js';

export interface Head {
  readonly status: number;
  readonly statusText: string;
  readonly headers: string[];
  /** What `Content-Length` says of this very body; undefined if there is no such header, or no body. */
  readonly bodyBytes: number | undefined;
}

const byteSet = (pattern: RegExp): Uint8Array =>
  Uint8Array.from({ length: 256 }, (_, code) => Number(pattern.test(String.fromCharCode(code))));

/** What Node allows in a header's name, and in its value. */
const NAME_BYTES = byteSet(new RegExp(TOKEN));
const TEXT_BYTES = byteSet(/[\t\x20-\x7e\x80-\xff]/);
const [CR, LF, COLON, SPACE] = [13, 10, 58, 32];

const ENDING = Buffer.from('Connection: keep-alive\r\n\r\n');
let dated = { second: 0, ending: ENDING };

function datedEnding(): Buffer {
  const second = Math.floor(Date.now() / 1000);
  if (second !== dated.second)
    dated = { second, ending: Buffer.from(`Date: ${new Date(second * 1000).toUTCString()}\r\n${ENDING.toString()}`) };
  return dated.ending;
}

/** Returns where `text` ends in `bytes`, or -1 if it has a character that is not allowed. */
function put(bytes: Buffer, from: number, text: string, allowed: Uint8Array): number {
  for (let index = 0; index < text.length; index++) {
    const code = text.charCodeAt(index);
    if (code > 255 || allowed[code] === 0) return -1;
    bytes[from + index] = code;
  }
  return from + text.length;
}

/** The bytes that Node would send on a connection that stays open; undefined if it would refuse to. */
export function wholeResponse({ status, statusText, headers }: Head, body: Buffer | undefined): Buffer | undefined {
  const statusLine = status === 200 && statusText === 'OK' ? 'HTTP/1.1 200 OK' : `HTTP/1.1 ${status} ${statusText}`;
  let size = statusLine.length + 2 + (body?.length ?? 0);
  let hasDate = false;
  for (let index = 0; index < headers.length; index += 2) {
    const name = headers[index] as string;
    if (name === '') return undefined;
    hasDate ||= name.length === 4 && name.toLowerCase() === 'date';
    size += name.length + (headers[index + 1] as string).length + 4;
  }
  const ending = hasDate ? ENDING : datedEnding();
  const bytes = Buffer.allocUnsafe(size + ending.length);

  let at = 0;
  // The status line ends as a value does, so it takes the place before the first name.
  for (let index = -1; index < headers.length; index++) {
    const isName = index % 2 === 0;
    at = put(bytes, at, index < 0 ? statusLine : (headers[index] as string), isName ? NAME_BYTES : TEXT_BYTES);
    if (at < 0) return undefined;
    bytes[at++] = isName ? COLON : CR;
    bytes[at++] = isName ? SPACE : LF;
  }
  bytes.set(ending, at);
  if (body) bytes.set(body, at + ending.length);
  return bytes;
}
