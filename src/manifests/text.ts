import { isUtf8 } from 'node:buffer';

/** The encoding that a file's first bytes announce or betray; undefined if it is not UTF-16. */
export function utf16Encoding(bytes: Uint8Array): 'utf-16le' | 'utf-16be' | undefined {
  const [first, second] = bytes;
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return 'utf-16be';
  return undefined;
}

/**
 * A text file as editors save it: UTF-8 or UTF-16, with or without a BOM, with any line ends, which become `\n`.
 * Bytes that are not UTF-8 are read as Windows-1252, which keeps the ASCII of any legacy encoding intact.
 */
export function decodeText(bytes: Uint8Array): string {
  const encoding = utf16Encoding(bytes) ?? (isUtf8(bytes) ? 'utf-8' : 'windows-1252');
  // Files joined with `cat` have a BOM at each joint.
  return new TextDecoder(encoding)
    .decode(bytes)
    .replace(/\r\n?/g, '\n')
    .replace(/^\ufeff/gm, '');
}
