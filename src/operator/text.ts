/** Cuts at a whole character, and makes one line of text that a terminal will not obey. */
export function fitText(text: string, maxBytes: number): string {
  const plain = text.replace(/[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu, '?');
  if (Buffer.byteLength(plain) <= maxBytes) return plain;
  const { read } = new TextEncoder().encodeInto(plain, new Uint8Array(maxBytes - '...'.length));
  return `${plain.slice(0, read)}...`;
}
