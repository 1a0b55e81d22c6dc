import { isAlias, isCollection, isMap, isNode, isPair, isScalar, isSeq, parseAllDocuments, type Document, type ScalarTag } from 'yaml';
import type { FieldPath } from '../api/issues.js';
import { MAX_RESOURCE_BYTES } from '../api/parse.js';

/** The text of one YAML document, and the line of its file on which it starts. */
export interface Chunk {
  readonly text: string;
  readonly line: number;
}

export class YamlError extends Error {
  constructor(
    message: string,
    readonly offset: number,
  ) {
    super(message);
  }
}

/** Splitting before parsing keeps memory flat, and lets a reload skip the documents that did not change. */
export function* splitDocuments(text: string): Generator<Chunk> {
  let start = 0;
  let line = 1;
  for (const { index } of text.matchAll(/(?<=\n)---(?=\s|$)/g)) {
    const chunk = text.slice(start, index);
    // A directive belongs to the document after it.
    if (/^%\w.*\n(\s*#.*\n|\s*\n)*$/.test(chunk.slice(chunk.lastIndexOf('\n%') + 1))) continue;
    yield { text: chunk, line };
    line += countLines(chunk);
    start = index;
  }
  yield { text: text.slice(start), line };
}

export function countLines(text: string): number {
  let count = 0;
  for (let at = text.indexOf('\n'); at >= 0; at = text.indexOf('\n', at + 1)) count++;
  return count;
}

/** kubectl reads these YAML 1.1 spellings, so a file must mean the same here. */
const KUBECTL_TAGS: ScalarTag[] = [
  { tag: 'tag:yaml.org,2002:bool', default: true, test: /^(y|Y|yes|Yes|YES|on|On|ON)$/, resolve: () => true },
  { tag: 'tag:yaml.org,2002:bool', default: true, test: /^(n|N|no|No|NO|off|Off|OFF)$/, resolve: () => false },
  { tag: 'tag:yaml.org,2002:int', default: true, test: /^[1-9]\d*(_\d+)+$/, resolve: (text) => Number(text.replaceAll('_', '')) },
  { tag: 'tag:yaml.org,2002:int', default: true, test: /^0[0-7]+$/, resolve: (text) => parseInt(text, 8) },
];

function parse(text: string): Document.Parsed[] {
  return parseAllDocuments(text, {
    schema: 'core',
    merge: true,
    prettyErrors: false,
    logLevel: 'silent',
    customTags: (tags) => [...KUBECTL_TAGS, ...tags],
  });
}

/** The values of a chunk: one, unless `...` ends a document inside it. Throws YamlError. */
export function readValues(text: string): unknown[] {
  // Parsing costs a hundred times the text in memory, so what must be too large is refused unread.
  if (text.length > 4 * MAX_RESOURCE_BYTES && !/\bkind"?:\s*["']?\w*List\b/.test(text)) {
    const content = text.replace(/^[ \t]*(#.*)?\n|^[ \t]+/gm, '');
    if (content.length > 4 * MAX_RESOURCE_BYTES) throw new YamlError('the resource is larger than the limit of 1 MiB', 0);
  }
  return parse(text).map((document) => {
    const [error] = document.errors;
    if (error?.code === 'RESOURCE_EXHAUSTION') throw new YamlError('the document is nested too deeply', error.pos[0]);
    if (error?.code === 'DUPLICATE_KEY') throw new YamlError(`${/^[^:\n]*/.exec(text.slice(error.pos[0]))?.[0]}: duplicate field`, error.pos[0]);
    if (error) throw new YamlError(`not valid YAML: ${error.message}`, error.pos[0]);
    if (text.includes('*')) checkAliases(document);
    try {
      return document.toJS({ maxAliasCount: -1 }) as unknown;
    } catch (cause) {
      throw new YamlError(`not valid YAML: ${(cause as Error).message}`, 0);
    }
  });
}

/** Measures what aliases expand to without expanding them. */
function checkAliases(document: Document.Parsed): void {
  const sizes = new Map<string, number>();
  let expanded = 0;
  function measure(node: unknown): number {
    if (isPair(node)) return measure(node.key) + measure(node.value);
    if (isAlias(node)) {
      const size = sizes.get(node.source);
      const offset = node.range?.[0] ?? 0;
      if (size === undefined) throw new YamlError(`not valid YAML: no anchor &${node.source} comes before *${node.source}`, offset);
      if ((expanded += size) > MAX_RESOURCE_BYTES) throw new YamlError('YAML aliases expand past the limit of 1 MiB', offset);
      return size;
    }
    if (!isCollection(node) && !isScalar(node)) return 0;
    // An alias inside its own anchor never stops expanding.
    if (node.anchor) sizes.set(node.anchor, Infinity);
    const size = isScalar(node) ? String(node.value).length + 1 : node.items.reduce<number>((sum, item) => sum + measure(item), 2);
    if (node.anchor) sizes.set(node.anchor, size);
    return size;
  }
  measure(document.contents);
}

/** Finds where fields are in a chunk: at the field itself or, if it is missing, at the nearest that holds it. */
export function offsetFinder(text: string): (documentIndex: number, path: FieldPath) => number {
  const documents = parse(text);
  return (documentIndex, path) => {
    let node: unknown = documents[documentIndex]?.contents;
    let offset = (isNode(node) && node.range?.[0]) || 0;
    for (const step of path) {
      const pair = isMap(node) ? node.items.find(({ key }) => isScalar(key) && String(key.value) === String(step)) : undefined;
      const marker: unknown = isSeq(node) && typeof step === 'number' ? node.items[step] : pair?.key;
      if (!isNode(marker)) break;
      offset = marker.range?.[0] ?? offset;
      node = pair ? pair.value : marker;
    }
    return offset;
  };
}
