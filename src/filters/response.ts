import { FlatHeaderList } from './header-list.js';
import type { BodyTransform, OutgoingResponse } from './plugin.js';

async function* asBytes(chunks: AsyncIterable<Uint8Array | string>): AsyncIterable<Uint8Array> {
  for await (const chunk of chunks) {
    if (typeof chunk === 'string') yield Buffer.from(chunk);
    else if (ArrayBuffer.isView(chunk)) yield chunk;
    else throw new TypeError('a body transform must yield strings or Uint8Arrays');
  }
}

/** An answer as the `response` hooks see it. `flatHeaders` is edited in place. */
export class FilteredResponse implements OutgoingResponse {
  readonly headers: FlatHeaderList;
  #status: number;
  #transforms: BodyTransform[] | undefined;

  constructor(
    status: number,
    flatHeaders: string[],
    readonly fromBackend: boolean,
  ) {
    this.#status = status;
    this.headers = new FlatHeaderList(flatHeaders);
  }

  get status(): number {
    return this.#status;
  }

  set status(status: number) {
    if (status === this.#status) return;
    if (!Number.isInteger(status) || status < 200 || status > 599)
      throw new TypeError('a status must be from 200 to 599');
    this.#status = status;
  }

  transformBody(transform: BodyTransform): void {
    if (typeof transform !== 'function') throw new TypeError('transformBody takes a function');
    this.headers.remove('content-length');
    (this.#transforms ??= []).push(transform);
  }

  get isTransformed(): boolean {
    return this.#transforms !== undefined;
  }

  /** `body` after every transform. Whatever one throws comes out of the iteration, never out of this call. */
  async *transformed(body: AsyncIterable<Uint8Array>): AsyncIterable<Uint8Array> {
    yield* (this.#transforms ?? []).reduce((chunks, transform) => asBytes(transform(chunks)), body);
  }
}
