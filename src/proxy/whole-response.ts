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

/** The latest head, with each of its texts and where that begins. The next one mostly differs in a few values. */
const latest = { bytes: Buffer.allocUnsafeSlow(4096), texts: [] as string[], starts: [] as number[], count: 0 };

/** Writes the head's `index`th text and its separator. Returns where they end, or -1 if the text is not allowed or too long. */
function put(index: number, from: number, text: string): number {
  const { bytes, texts, starts } = latest;
  const end = from + text.length;
  if (index < latest.count && starts[index] === from && texts[index] === text) return end + 2;
  const isName = index % 2 === 1;
  if (end + 2 > bytes.length || (isName && text === '')) return -1;
  const allowed = isName ? NAME_BYTES : TEXT_BYTES;
  for (let at = from; at < end; at++) {
    const code = text.charCodeAt(at - from);
    if (code > 255 || allowed[code] === 0) return -1;
    bytes[at] = code;
  }
  bytes[end] = isName ? COLON : CR;
  bytes[end + 1] = isName ? SPACE : LF;
  texts[index] = text;
  starts[index] = from;
  return end + 2;
}

/** The bytes that Node would send on a connection that stays open; undefined if it would refuse, or the head is large. */
export function wholeResponse({ status, statusText, headers }: Head, body: Buffer | undefined): Buffer | undefined {
  let size = put(0, 0, status === 200 && statusText === 'OK' ? 'HTTP/1.1 200 OK' : `HTTP/1.1 ${status} ${statusText}`);
  let hasDate = false;
  for (let index = 0; size >= 0 && index < headers.length; index++) {
    const text = headers[index] as string;
    hasDate ||= index % 2 === 0 && text.length === 4 && (text === 'Date' || text.toLowerCase() === 'date');
    size = put(index + 1, size, text);
  }
  latest.count = size < 0 ? 0 : headers.length + 1;
  if (size < 0) return undefined;

  const ending = hasDate ? ENDING : datedEnding();
  const bytes = Buffer.allocUnsafe(size + ending.length + (body?.length ?? 0));
  latest.bytes.copy(bytes, 0, 0, size);
  bytes.set(ending, size);
  if (body) bytes.set(body, size + ending.length);
  return bytes;
}
