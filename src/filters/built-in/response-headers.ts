import type { FilterHooks } from '../filter.js';
import { headerEditor, type HeaderEdits } from '../header-edits.js';

export function responseHeaders(edits: HeaderEdits): FilterHooks {
  const edit = headerEditor(edits);
  return { response: (context, response) => edit(context, response.headers) };
}
