import { makeEntry, type Entry } from './entry.js';

const ESCAPES: Readonly<Record<string, string>> = { t: '\t', n: '\n', r: '\r', f: '\f' };

function unescape(text: string): string {
  return text.replace(/\\(u[0-9A-Fa-f]{4}|.)/gs, (_, code: string) =>
    code.length > 1 ? String.fromCharCode(parseInt(code.slice(1), 16)) : (ESCAPES[code] ?? code),
  );
}

/** Java would keep the quotes, but no Zuul setting can have meant them. */
function unquote(value: string): string {
  return /^(["'])([^"']*)\1$/.exec(value)?.[2] ?? value;
}

function continues(line: string): boolean {
  let backslashes = 0;
  while (line[line.length - 1 - backslashes] === '\\') backslashes++;
  return backslashes % 2 === 1;
}

function keyLength(text: string): number {
  let end = 0;
  while (end < text.length && !/[\s=:]/.test(text.charAt(end))) end += text[end] === '\\' ? 2 : 1;
  return end;
}

/** Reads Java's `.properties` format, as one list of entries for each `#---` document. */
export function readProperties(file: string, text: string): Entry[][] {
  let entries: Entry[] = [];
  const documents = [entries];
  const lines = text.split('\n');
  for (let index = 0; index < lines.length; index++) {
    const line = index + 1;
    let part = (lines[index] ?? '').trimStart();
    if (/^[#!]---\s*$/.test(part)) documents.push((entries = []));
    if (part === '' || part.startsWith('#') || part.startsWith('!')) continue;

    let whole = '';
    for (; continues(part); part = (lines[++index] ?? '').trimStart()) whole += part.slice(0, -1);
    whole += part;

    const end = keyLength(whole);
    const value = whole.slice(end).replace(/^\s*[=:]?/, '');
    entries.push(makeEntry({ file, line, key: unescape(whole.slice(0, end)) }, unquote(unescape(value).trim())));
  }
  return documents;
}
