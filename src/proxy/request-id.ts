import { randomUUID } from 'node:crypto';

const ID_LENGTH = 36;
const IDS_AT_ONCE = 64;

let ids = '';
let usedLength = 0;

/** A UUID. Node makes each from twenty pieces, which cost less to join in one loop than amid a request's other work. */
export function newRequestId(): string {
  if (usedLength === ids.length) {
    ids = Array.from({ length: IDS_AT_ONCE }, () => randomUUID()).join('');
    usedLength = 0;
  }
  return ids.slice(usedLength, (usedLength += ID_LENGTH));
}
